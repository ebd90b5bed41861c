"""Which backend runs a task."""

from .plan import Plan
from .task import Task
from .torch_backend.plan import TorchPlan


def plan_for(task: Task) -> Plan:
    return TorchPlan(task)
