// A whole transform or its adjoint: every row of every segment of every signal.
//
// That list is cut into shares of equal cost. A share transforms its own segments and keeps its own
// sums, so threads never wait for each other, and a result does not depend on their timing.
#pragma once

#include <array>
#include <deque>

#include "group.hpp"
#include "threads.hpp"

namespace torchcwt {

struct Segments {
  Index start, size, step, number;
};

struct Shape {
  Index rows, columns;
};

struct PlanOptions {
  bool pooled, complex_output;
  std::vector<Segments> cuts;
  std::vector<Shape> outputs;
  std::vector<GroupOptions> groups;
};

// Contiguous memory, and its size in real numbers. Null if it is not given.
template <class T>
struct Array {
  T* data = nullptr;
  Index size = 0;
};

// With neither gradient it writes the outputs. Otherwise it reads them, and adds to the gradients.
template <class T>
struct Call {
  Index batch;
  const Extension& extension;
  Array<T> x, for_x;
  std::vector<Array<T>> outputs, filters, for_filters;

  bool backward() const { return for_x.data || !for_filters.empty(); }
};

template <class T>
class Plan {
 public:
  explicit Plan(const PlanOptions& options)
      : pooled_(options.pooled),
        pairs_(options.complex_output && !pooled_),
        shapes_(options.outputs) {
    for (const Shape& shape : shapes_) require(shape.rows >= 1 && shape.columns >= 1, "shape");
    for (const GroupOptions& group : options.groups) {
      require(group.cut >= 0 && group.cut < Index(options.cuts.size()), "cut");
      require(group.output >= 0 && group.output < Index(shapes_.size()), "output");
      require(group.first_row + group.rows <= shapes_[group.output].rows, "row");
      require(product(group.columns, options.cuts[group.cut].number) > 0, "number of segments");
      groups_.emplace_back(group, pooled_, pairs_);
      room_[kPoints] = std::max(room_[kPoints], groups_.back().room());
      room_[kFine] = std::max(room_[kFine], groups_.back().fine_room());
    }
    for (const Segments& segments : options.cuts) add_cut(segments);
    room_[kSpare] = room_[kPoints], room_[kSums] = room_[kSpectrum];
  }

  void run(const Call<T>& call, const Threads& threads) const {
    check(call);
    // Spare shares let a thread that is held up do less, unless each needs large sums of its own.
    bool sums_are_large =
        call.backward() && (!call.for_filters.empty() || call.batch < 2 * threads.count);
    double most = threads.count * (threads.count == 1 || sums_are_large ? 1 : kSharesPerThread);
    int shares = int(std::clamp(cost_ * call.batch / kLeastShare, 1.0, most));
    std::vector<Sums> sums(shares);
    threads.run(shares, [&](int share) {
      double total = cost_ * call.batch;
      double stop = share + 1 == shares ? HUGE_VAL : total * (share + 1) / shares;
      run_share(call, total * share / shares, stop, share ? &sums[share] : nullptr);
    });
    for (const Sums& own : sums) {
      add(own.for_x, call.for_x.data, own.signal * call.extension.length());
      for (std::size_t i = 0; i < own.for_filters.size(); i++)
        add(own.for_filters[i], call.for_filters[i].data, 0);
    }
  }

 private:
  static constexpr int W = kLanes<T>;
  static constexpr int kSharesPerThread = 4;
  static constexpr double kLeastShare = 30e3;  // In points of an FFT. Less is not worth a thread.
  static constexpr Index kKeptRoom = 1 << 21;  // A thread frees a larger workspace after each call.

  enum { kSpectrum, kSums, kPoints, kSpare, kFine, kBuffers };
  using Workspace = std::array<Buffer<T>, kBuffers>;

  // One way to cut the signal into segments, and the rows that read their spectra.
  struct Cut {
    Segments segments;
    Index low, width;
    Sampler<T> sampler;  // Its adjoint is the segment's FFT.
    std::vector<std::size_t> groups;
    double cost;  // Of one segment.
  };

  // What a share adds to the gradients, where another may be adding too.
  struct Sums {
    Index signal = 0;
    std::vector<T> for_x;
    std::vector<std::vector<T>> for_filters;
  };

  static void add(const std::vector<T>& terms, T* total, Index start) {
    for (std::size_t i = 0; i < terms.size(); i++) total[start + i] += terms[i];
  }

  double row_cost(const Group<T>& group) const {
    return group.sampling_cost() + 0.8 * (pooled_ ? group.options.keep : group.options.columns);
  }

  void add_cut(const Segments& segments) {
    require(segments.size >= 1 && segments.step >= 1 && segments.number >= 1, "segment");
    product(segments.step, segments.number);
    Index low = 2 * kMost, high = 0;
    std::vector<std::size_t> members;
    double cost = 0;
    for (std::size_t i = 0; i < groups_.size(); i++) {
      const GroupOptions& group = groups_[i].options;
      if (group.cut != Index(cuts_.size())) continue;
      low = std::min(low, group.low), high = std::max(high, group.low + group.width);
      members.push_back(i), cost += group.rows * row_cost(groups_[i]);
    }
    require(!members.empty(), "cut");
    Sampler<T> sampler(low, high - low, segments.size, 1, segments.size);
    room_[kSpectrum] = std::max(room_[kSpectrum], high - low);
    room_[kPoints] = std::max(room_[kPoints], sampler.room());
    cost += sampler.cost(), cost_ += cost * segments.number;
    cuts_.push_back({segments, low, high - low, std::move(sampler), members, cost});
  }

  void check(const Call<T>& call) const {
    require(call.batch >= 0 && call.outputs.size() == shapes_.size(), "number of outputs");
    for (std::size_t i = 0; i < shapes_.size(); i++) {
      Index size = product(product(call.batch, shapes_[i].rows), shapes_[i].columns << pairs_);
      require(call.outputs[i].size == size, "size of an output");
    }
    for (const Array<T>& x : {call.x, call.for_x})
      require(!x.data || x.size == product(call.batch, call.extension.length()),
              "size of a signal");
    for (const auto* filters : {&call.filters, &call.for_filters}) {
      require(filters->empty() || filters->size() == groups_.size(), "number of filters");
      for (std::size_t i = 0; i < filters->size(); i++) {
        const GroupOptions& group = groups_[i].options;
        require((*filters)[i].size == product(2 * group.rows, group.width), "size of a filter");
      }
    }
    bool samples = pooled_ || !call.backward();
    require(call.x.data || !(samples || !call.for_filters.empty()), "signal");
    require(!call.filters.empty() || !(samples || call.for_x.data), "number of filters");
  }

  // Does the rows whose cost, summed over all before them, is from `start` to `stop`.
  void run_share(const Call<T>& call, double start, double stop, Sums* sums) const {
    static thread_local Workspace kept;
    Workspace large;
    Workspace& work = *std::max_element(room_, room_ + kBuffers) > kKeptRoom ? large : kept;
    for (int i = 0; i < kBuffers; i++)
      if (work[i].size() < room_[i]) work[i] = Buffer<T>(room_[i]);

    std::vector<T*> for_filters;
    for (const Array<T>& own : call.for_filters)
      for_filters.push_back(sums ? sums->for_filters.emplace_back(own.size).data() : own.data);
    const Index length = call.extension.length();
    for (Index signal = 0; signal < call.batch && signal * cost_ < stop; signal++) {
      if ((signal + 2) * cost_ < start) continue;
      double done = signal * cost_;
      T* for_x = call.for_x.data ? call.for_x.data + signal * length : nullptr;
      const bool shared = for_x && done < start;
      for (const Cut& cut : cuts_)
        for (Index segment = 0; segment < cut.segments.number; segment++, done += cut.cost) {
          std::optional<Segment> piece;
          double place = done;
          for (std::size_t i : cut.groups)
            for (Index row = 0; row < groups_[i].options.rows;
                 row++, place += row_cost(groups_[i])) {
              if (place < start || place >= stop) continue;
              if (!piece) piece.emplace(*this, call, work, cut, signal, segment);
              piece->run_row(i, row, for_filters.empty() ? nullptr : for_filters[i]);
            }
          if (!piece || !for_x) continue;
          if (shared) sums->signal = signal, sums->for_x.resize(length);
          piece->add_to(shared ? sums->for_x.data() : for_x);
        }
    }
  }

  // One segment of one signal, while its rows are worked on.
  class Segment {
   public:
    Segment(const Plan& plan, const Call<T>& call, const Workspace& work, const Cut& cut,
            Index signal, Index index)
        : plan_(plan),
          call_(call),
          cut_(cut),
          signal_(signal),
          index_(index),
          start_(cut.segments.start + index * cut.segments.step),
          spectrum_(work[kSpectrum].planes()),
          sums_(work[kSums].planes()),
          points_(work[kPoints].planes()),
          spare_(work[kSpare].planes()),
          fine_(work[kFine].planes()) {
      if (call.for_x.data) sums_.clear(0, cut.width);
      if (!call.x.data) return;
      const Index size = cut.segments.size;
      call.extension.take(call.x.data + signal * call.extension.length(), start_, size, points_.re);
      std::fill_n(points_.im, size, T());
      // An offset goes round the FFT, which would spread its rounding over all bins.
      const T mean = remove_mean(points_.re, size);
      cut.sampler.unsample(points_, size, spare_,
                           [to = spectrum_](Index j, Pack<T> z) { to.set(j, z); });
      for (Index j = modulo(-cut.low, size); j < cut.width; j += size)
        spectrum_.re[j] += mean * size;
    }

    void run_row(std::size_t i, Index row, T* for_filters) const {
      const Group<T>& group = plan_.groups_[i];
      const GroupOptions& o = group.options;
      const Shape& shape = plan_.shapes_[o.output];
      const Index first = index_ * o.columns, count = std::min(o.columns, shape.columns - first);
      if (count <= 0) return;
      const Index place = (signal_ * shape.rows + o.first_row + row) * shape.columns + first;
      T* columns = call_.outputs[o.output].data + (place << plan_.pairs_);
      const T* filter = call_.filters.empty() ? nullptr : call_.filters[i].data + 2 * row * o.width;
      const Planes<T> bins = spectrum_ + (o.low - cut_.low), sums = sums_ + (o.low - cut_.low);

      if (plan_.pooled_ || !call_.backward()) {
        auto filtered = [=](Index j) { return bins.get(j) * load_pairs(filter + 2 * j); };
        group.sample(filtered, points_, spare_);
      }
      if (!call_.backward()) {
        if (plan_.pooled_) group.pool(points_, fine_, columns, count);
        else group.write(points_, columns, count);
        return;
      }
      Index known = plan_.pooled_ ? group.unpool(columns, count, points_)
                                  : group.read(columns, count, points_, fine_);
      T* own = for_filters ? for_filters + 2 * row * o.width : nullptr;
      const bool for_x = call_.for_x.data;
      group.unsample(points_, known, spare_, [=](Index j, Pack<T> z) {
        if (for_x) sums.set(j, sums.get(j) + z * conj(load_pairs(filter + 2 * j)));
        if (own) store_pairs(own + 2 * j, load_pairs(own + 2 * j) + z * conj(bins.get(j)));
      });
    }

    void add_to(T* for_x) const {
      cut_.sampler.sample([from = sums_](Index j) { return from.get(j); }, points_, spare_);
      call_.extension.add(for_x, start_, cut_.segments.size, points_.re);
    }

   private:
    const Plan& plan_;
    const Call<T>& call_;
    const Cut& cut_;
    Index signal_, index_, start_;
    Planes<T> spectrum_, sums_, points_, spare_, fine_;
  };

  bool pooled_, pairs_;
  std::vector<Shape> shapes_;
  std::deque<Group<T>> groups_;
  std::vector<Cut> cuts_;
  Index room_[kBuffers] = {};
  double cost_ = 0;  // Of one signal.
};

}  // namespace torchcwt
