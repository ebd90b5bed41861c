// Runs tasks in parallel, on torch's own threads where it can, and lets the user interrupt them.
//
// A second pool would compete with torch's, whose idle threads spin, and a second OpenMP runtime
// aborts on macOS. So this links to no runtime, and Python passes in the entry point of torch's.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <thread>
#include <vector>

namespace torchcwt {

// `OpenMpParallel` is the function that a compiler calls for `#pragma omp parallel`. `in_parallel`
// has it call `body(data)` on each thread.
#ifdef _WIN32
using OpenMpParallel = void (*)(int is_parallel, int n_arguments, void (*)(void*), ...);

// MSVC's `_vcomp_fork` takes no number of threads. It uses torch's, which is the one wanted.
inline void in_parallel(OpenMpParallel vcomp_fork, void (*body)(void*), void* data, int) {
  vcomp_fork(1, 1, body, data);
}
#else
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);

inline void in_parallel(OpenMpParallel gomp_parallel, void (*body)(void*), void* data, int count) {
  gomp_parallel(body, data, count, 0);
}
#endif

// The threads of one call. It must be made and run by the same thread.
class Threads {
 public:
  const int count;

  // If `openmp` is null, the call starts threads of its own. Now and then the calling thread calls
  // `is_interrupted`, and once that returns true, all tasks should stop.
  Threads(int count, OpenMpParallel openmp, std::function<bool()> is_interrupted)
      : count(count), openmp_(openmp), is_interrupted_(std::move(is_interrupted)) {}

  // Returns whether the call has been interrupted. Any of its threads may ask, and often.
  bool stopped() {
    if (!stopped_ && std::this_thread::get_id() == caller_ && Clock::now() >= next_poll_) {
      stopped_ = is_interrupted_();
      next_poll_ = Clock::now() + kPollInterval;
    }
    return stopped_;
  }

  // Calls `work` once for each task, in any order, and rethrows any exception.
  void run(int n_tasks, const std::function<void(int)>& work) {
    std::atomic<int> next{0}, finished{0};
    std::vector<std::exception_ptr> errors(n_tasks);
    std::function<void()> drain = [&] {
      for (int task; (task = next++) < n_tasks; finished++) {
        try {
          work(task);
        } catch (...) {
          errors[task] = std::current_exception();
        }
      }
      if (std::this_thread::get_id() == caller_) wait_until([&] { return finished == n_tasks; });
    };
    if (count == 1 || n_tasks == 1) {
      drain();
    } else if (openmp_) {
      auto call = [](void* f) { (*static_cast<std::function<void()>*>(f))(); };
      in_parallel(openmp_, call, &drain, count);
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

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPollInterval{50};

  // The calling thread goes on polling while the others finish. It sleeps only in a long call,
  // which a late wake-up hardly prolongs.
  template <class Condition>
  void wait_until(Condition done) {
    while (!done() && !stopped()) {
      if (Clock::now() < start_ + kPollInterval) std::this_thread::yield();
      else std::this_thread::sleep_for(std::chrono::microseconds(200));
    }
  }

  const OpenMpParallel openmp_;
  const std::function<bool()> is_interrupted_;
  const std::thread::id caller_ = std::this_thread::get_id();
  const Clock::time_point start_ = Clock::now();
  Clock::time_point next_poll_ = start_ + kPollInterval;
  std::atomic<bool> stopped_{false};
};

}  // namespace torchcwt
