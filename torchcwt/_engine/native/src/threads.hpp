// Runs shares of the work on torch's own threads where it can.
//
// A second pool would compete with torch's, whose idle threads spin, and a second OpenMP runtime
// aborts on macOS. So this links to none, and Python hands over the entry point of torch's.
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
  OpenMpParallel openmp;  // Null means new threads for this call.

  // Calls `work` once for each share, in any order, and passes on an exception.
  void run(int shares, const std::function<void(int)>& work) const {
    std::atomic<int> next{0};
    std::vector<std::exception_ptr> errors(shares);
    std::function<void()> drain = [&] {
      for (int share; (share = next++) < shares;) {
        try {
          work(share);
        } catch (...) {
          errors[share] = std::current_exception();
        }
      }
    };
    if (count == 1 || shares == 1) {
      drain();
    } else if (openmp) {
      openmp([](void* f) { (*static_cast<std::function<void()>*>(f))(); }, &drain, count, 0);
    } else {
      std::vector<std::thread> helpers;
      try {
        while (int(helpers.size()) + 1 < std::min(count, shares)) helpers.emplace_back(drain);
      } catch (const std::exception&) {  // Fewer threads do the same work.
      }
      drain();
      for (std::thread& helper : helpers) helper.join();
    }
    for (const std::exception_ptr& error : errors)
      if (error) std::rethrow_exception(error);
  }
};

}  // namespace torchcwt
