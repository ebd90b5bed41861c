// Runs tasks in parallel, on torch's own threads where it can.
//
// A second pool would compete with torch's, whose idle threads spin, and a second OpenMP runtime
// aborts on macOS. So this links to no runtime, and Python passes in the entry point of torch's.
#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <thread>
#include <vector>

namespace torchcwt {

using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);

struct Threads {
  int count;
  OpenMpParallel openmp;  // If this is null, each call starts threads of its own.

  // Calls `work` once for each task, in any order, and rethrows any exception.
  void run(int n_tasks, const std::function<void(int)>& work) const {
    std::atomic<int> next{0};
    std::vector<std::exception_ptr> errors(n_tasks);
    std::function<void()> drain = [&] {
      for (int task; (task = next++) < n_tasks;) {
        try {
          work(task);
        } catch (...) {
          errors[task] = std::current_exception();
        }
      }
    };
    if (count == 1 || n_tasks == 1) {
      drain();
    } else if (openmp) {
      openmp([](void* f) { (*static_cast<std::function<void()>*>(f))(); }, &drain, count, 0);
    } else {
      std::vector<std::thread> helpers;
      try {
        while (int(helpers.size()) + 1 < std::min(count, n_tasks)) helpers.emplace_back(drain);
      } catch (const std::exception&) {  // The threads that did start do all the work.
      }
      drain();
      for (std::thread& helper : helpers) helper.join();
    }
    for (const std::exception_ptr& error : errors)
      if (error) std::rethrow_exception(error);
  }
};

}  // namespace torchcwt
