// The Python extension module. It reads tensors through Python's API and does not link to torch, so
// one build works with every version of torch.
//
// setup.py compiles it once for each instruction set, with MODULE as its name.
// docs/reference/architecture.md lists the headers in the order in which they build on one another.
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED  // Free-threaded Python has no limited API.
#define Py_LIMITED_API 0x030B0000
#endif
// In Python 3.12's headers, the macros that return None, True or False add no reference. A
// build must also run on Python 3.11, which needs one, so this file does not use them.
#include <Python.h>

#include <variant>

#include "elementwise.hpp"
#include "plan.hpp"
#include "processor.hpp"

namespace torchcwt {
namespace {

using AnyPlan = std::variant<Plan<float>, Plan<double>>;
constexpr char kCapsule[] = "torchcwt plan, " Py_STRINGIFY(MODULE);

struct PythonError {};  // This is thrown when Python's error indicator is already set.

Index integer(PyObject* object) {
  Index value = PyLong_AsLongLong(object);
  if (PyErr_Occurred()) throw PythonError();
  require(value >= -kMaxSize && value <= kMaxSize, "number");
  return value;
}

// Returns the items of a tuple, which must have `size` of them if that is given.
std::vector<PyObject*> items(PyObject* tuple, Py_ssize_t size = -1) {
  require(PyTuple_Check(tuple) && (size < 0 || PyTuple_Size(tuple) == size), "tuple");
  std::vector<PyObject*> result(PyTuple_Size(tuple));
  for (std::size_t i = 0; i < result.size(); i++) result[i] = PyTuple_GetItem(tuple, i);
  return result;
}

std::vector<Index> integers(PyObject* tuple, Py_ssize_t size) {
  std::vector<Index> result;
  for (PyObject* item : items(tuple, size)) result.push_back(integer(item));
  return result;
}

// Takes ownership of a new reference. A null pointer means that Python has raised an error.
auto owned(PyObject* object) {
  if (!object) throw PythonError();
  return std::unique_ptr<PyObject, void (*)(PyObject*)>(object, Py_DecRef);
}

// Returns the memory of a tensor, or an empty array for None. It asks the tensor itself, because
// the buffer protocol would go through NumPy, after which torch refuses to resize the tensor.
template <class T>
Array<T> array(PyObject* tensor) {
  if (tensor == Py_None) return {};
  static PyObject* const names[] = {
      PyUnicode_InternFromString("is_cpu"), PyUnicode_InternFromString("is_contiguous"),
      PyUnicode_InternFromString("nbytes"), PyUnicode_InternFromString("data_ptr")};
  auto read = [=](int i) { return owned(PyObject_GetAttr(tensor, names[i])); };
  auto call = [=](int i) { return owned(PyObject_CallMethodObjArgs(tensor, names[i], nullptr)); };
  require(read(0).get() == Py_True && call(1).get() == Py_True, "device or layout");
  Index bytes = integer(read(2).get());
  void* data = PyLong_AsVoidPtr(call(3).get());
  if (PyErr_Occurred()) throw PythonError();
  require(data && (reinterpret_cast<std::uintptr_t>(data) | bytes) % sizeof(T) == 0, "tensor");
  return {static_cast<T*>(data), bytes / Index(sizeof(T))};
}

template <class T>
std::vector<Array<T>> arrays(PyObject* tuple) {
  std::vector<Array<T>> result;
  for (PyObject* item : items(tuple)) result.push_back(array<T>(item));
  return result;
}

// Releases Python's global interpreter lock for as long as it exists.
class WithoutGil {
 public:
  ~WithoutGil() { PyEval_RestoreThread(state_); }

  // Runs Python's signal handlers, and returns whether one has raised, as that of Ctrl-C does.
  bool check_signals() {
    PyEval_RestoreThread(state_);
    const bool raised = PyErr_CheckSignals() < 0;
    state_ = PyEval_SaveThread();
    return raised;
  }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

// Implements plan(is_double, pooled, blocks, outputs, bands), which returns a
// capsule. `NativePlan` in native/plan.py builds the arguments.
PyObject* make_plan(PyObject* args) {
  std::vector<PyObject*> given = items(args, 5);
  PlanOptions options{integer(given[1]) != 0, {}, {}, {}};
  for (PyObject* blocks : items(given[2])) {
    std::vector<Index> n = integers(blocks, 4);
    options.blocks.push_back({n[0], n[1], n[2], n[3]});
  }
  for (PyObject* shape : items(given[3])) {
    std::vector<Index> n = integers(shape, 2);
    options.outputs.push_back({n[0], n[1]});
  }
  for (PyObject* band : items(given[4])) {
    std::vector<PyObject*> parts = items(band, 2);
    std::vector<Index> n = integers(parts[0], 15);
    Array<double> given_taps = array<double>(parts[1]);
    std::vector<double> taps(given_taps.data, given_taps.data + given_taps.size);
    options.bands.push_back({n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10],
                             n[11], n[12], n[13], n[14], taps});
  }
  auto plan = integer(given[0]) ? std::make_unique<AnyPlan>(std::in_place_index<1>, options)
                                : std::make_unique<AnyPlan>(std::in_place_index<0>, options);
  PyObject* capsule = PyCapsule_New(plan.get(), kCapsule, [](PyObject* capsule) {
    delete static_cast<AnyPlan*>(PyCapsule_GetPointer(capsule, kCapsule));
  });
  if (capsule) plan.release();
  return capsule;
}

Extension make_extension(PyObject* tuple) {
  std::vector<PyObject*> given = items(tuple, 3);
  std::vector<Extension::Run> runs;
  for (PyObject* run : items(given[2])) {
    std::vector<Index> n = integers(run, 3);
    runs.push_back({n[0], n[1], n[2]});
  }
  return {integer(given[0]), integer(given[1]), runs};
}

std::atomic<OpenMpParallel> openmp{nullptr};

// Calls `work(threads)` without the global interpreter lock.
template <class Work>
void run_on_threads(Index count, Work work) {
  require(count >= 1, "number of threads");
  {
    WithoutGil released;
    Threads threads(int(std::min<Index>(count, 1024)), openmp,
                    [&] { return released.check_signals(); });
    work(threads);
  }
  if (PyErr_Occurred()) throw PythonError();
}

template <class T>
void run_plan(const Plan<T>& plan, const std::vector<PyObject*>& given) {
  Extension extension = make_extension(given[3]);
  Call<T> call{
      integer(given[2]),    extension,           array<T>(given[4]), array<T>(given[5]),
      array<T>(given[6]),   arrays<T>(given[7]), array<T>(given[8]), integer(given[9]) != 0,
      arrays<T>(given[10]), arrays<T>(given[11])};
  run_on_threads(integer(given[1]), [&](Threads& threads) { plan.run(call, threads); });
}

// Implements run(plan, threads, ...), whose other arguments are the fields of `Call` in block.hpp.
PyObject* run(PyObject* args) {
  std::vector<PyObject*> given = items(args, 12);
  auto* plan = static_cast<AnyPlan*>(PyCapsule_GetPointer(given[0], kCapsule));
  if (!plan) return nullptr;
  // `std::visit` would need macOS 10.13.
  if (const auto* single = std::get_if<Plan<float>>(plan)) run_plan(*single, given);
  else run_plan(*std::get_if<Plan<double>>(plan), given);
  return Py_NewRef(Py_None);
}

double real(PyObject* object) {
  const double value = PyFloat_AsDouble(object);
  if (PyErr_Occurred()) throw PythonError();
  return value;
}

// The elementwise steps take (threads, is_double, values, grad, output), and then their own
// arguments. This passes those tensors to `run`, in their precision.
template <class Run>
PyObject* elementwise(const std::vector<PyObject*>& given, Run run) {
  auto in_precision = [&](auto zero) {
    using T = decltype(zero);
    run(ElementwiseCall<T>{array<T>(given[2]), array<T>(given[3]), array<T>(given[4])}, zero);
  };
  if (integer(given[1])) in_precision(0.0);
  else in_precision(0.0f);
  return Py_NewRef(Py_None);
}

// Implements shrink(..., power, complex, reciprocals, grad_logs).
PyObject* run_shrink(PyObject* args) {
  const std::vector<PyObject*> given = items(args, 9);
  return elementwise(given, [&](const auto& call, auto zero) {
    using T = decltype(zero);
    const Index power = integer(given[5]), complex = integer(given[6]);
    const Array<T> reciprocals = array<T>(given[7]), grad_logs = array<T>(given[8]);
    run_on_threads(integer(given[0]), [&](Threads& threads) {
      shrink(call, power, complex, reciprocals, grad_logs, threads);
    });
  });
}

// Implements noise_part(..., complex, powers), with the pilot in the place of `grad`.
PyObject* run_noise_part(PyObject* args) {
  const std::vector<PyObject*> given = items(args, 7);
  return elementwise(given, [&](const auto& call, auto zero) {
    const bool complex = integer(given[5]);
    const auto powers = array<decltype(zero)>(given[6]);
    run_on_threads(integer(given[0]),
                   [&](Threads& threads) { noise_part(call, complex, powers, threads); });
  });
}

// Implements compress(..., roots, floor, eps).
PyObject* run_compress(PyObject* args) {
  const std::vector<PyObject*> given = items(args, 8);
  return elementwise(given, [&](const auto& call, auto zero) {
    using T = decltype(zero);
    const bool roots = integer(given[5]);
    const T floor = T(real(given[6])), eps = T(real(given[7]));
    run_on_threads(integer(given[0]),
                   [&](Threads& threads) { compress(call, roots, floor, eps, threads); });
  });
}

// Implements use_openmp(address), where the address is that of an `OpenMpParallel`, or 0.
PyObject* use_openmp(PyObject* args) {
  void* address = PyLong_AsVoidPtr(items(args, 1)[0]);
  if (PyErr_Occurred()) return nullptr;
  openmp = reinterpret_cast<OpenMpParallel>(address);
  return Py_NewRef(Py_None);
}

// Implements widest(), which returns the bytes in the widest vectors that this processor runs.
PyObject* widest(PyObject*) { return PyLong_FromLong(widest_vector_bytes()); }

// Calls `function`, and turns its C++ exceptions into Python's.
template <PyObject* (*function)(PyObject*)>
PyObject* guarded(PyObject*, PyObject* args) {
  try {
    return function(args);
  } catch (const PythonError&) {
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

PyMethodDef methods[] = {{"plan", guarded<make_plan>, METH_VARARGS, nullptr},
                         {"run", guarded<run>, METH_VARARGS, nullptr},
                         {"shrink", guarded<run_shrink>, METH_VARARGS, nullptr},
                         {"compress", guarded<run_compress>, METH_VARARGS, nullptr},
                         {"noise_part", guarded<run_noise_part>, METH_VARARGS, nullptr},
                         {"use_openmp", guarded<use_openmp>, METH_VARARGS, nullptr},
                         {"widest", guarded<widest>, METH_VARARGS, nullptr},
                         {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT,
                          Py_STRINGIFY(MODULE),
                          nullptr,
                          -1,
                          methods,
                          nullptr,
                          nullptr,
                          nullptr,
                          nullptr};

}  // namespace
}  // namespace torchcwt

#define JOIN(a, b) a##b
#define ENTRY(name) JOIN(PyInit_, name)
PyMODINIT_FUNC ENTRY(MODULE)() {
  PyObject* module = PyModule_Create(&torchcwt::definition);
#ifdef Py_GIL_DISABLED
  if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
  return module;
}
