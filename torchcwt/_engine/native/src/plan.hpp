// A whole transform or its backward pass: every row of every block of every signal.
//
// That list of rows is cut into tasks of equal cost. A task transforms its own blocks and keeps its
// own partial sums. So threads never wait for each other, and no result depends on their timing.
#pragma once

#include <array>
#include <deque>

#include "band_plan.hpp"
#include "threads.hpp"

namespace torchcwt {

// As in band_plan.py, block i is the `size` samples from `start + i * step`.
struct OverlapSaveBlocks {
  Index start, size, step, n_blocks;
};

struct OutputShape {
  Index rows, columns;
};

struct PlanOptions {
  bool pooled, complex_output;
  std::vector<OverlapSaveBlocks> blocks;
  std::vector<OutputShape> outputs;
  std::vector<BandOptions> bands;
};

// The memory of a contiguous tensor, and its size in real numbers. It is null if there is none.
template <class T>
struct Array {
  T* data = nullptr;
  Index size = 0;
};

// The tensors of one call. If it has no gradients to compute, the outputs are written. Otherwise
// they hold the outputs' gradients, and the results are added to `grad_x` and `grad_filters`.
template <class T>
struct Call {
  Index batch;
  const Extension& extension;
  Array<T> x, grad_x;                           // Both are (batch, length).
  std::vector<Array<T>> outputs;                // Each is (batch, rows, columns).
  std::vector<Array<T>> filters, grad_filters;  // Each is complex (rows, n_bins).

  bool backward() const { return grad_x.data || !grad_filters.empty(); }
};

template <class T>
class Plan {
 public:
  explicit Plan(const PlanOptions& options)
      : pooled_(options.pooled),
        complex_output_(options.complex_output && !pooled_),
        shapes_(options.outputs) {
    for (const OutputShape& shape : shapes_)
      require(shape.rows >= 1 && shape.columns >= 1, "shape");
    for (const BandOptions& band : options.bands) {
      require(band.blocks_index >= 0 && band.blocks_index < Index(options.blocks.size()), "block");
      require(band.output >= 0 && band.output < Index(shapes_.size()), "output");
      require(band.first_row + band.n_rows <= shapes_[band.output].rows, "row");
      require(product(band.n_columns, options.blocks[band.blocks_index].n_blocks) > 0,
              "number of blocks");
      bands_.emplace_back(band, pooled_, complex_output_);
      reserve(kPoints, bands_.back().points_capacity());
      reserve(kFine, bands_.back().fine_capacity());
    }
    for (const OverlapSaveBlocks& blocks : options.blocks) add_spectra(blocks);
    reserve(kSpare, capacity_[kPoints]);
    reserve(kGradSpectrum, capacity_[kSpectrum]);
  }

  void run(const Call<T>& call, const Threads& threads) const {
    check(call);
    // With more tasks than threads, a thread that is held up does fewer of them. That is not worth
    // it if each task needs large partial sums of its own.
    bool sums_are_large =
        call.backward() && (!call.grad_filters.empty() || call.batch < 2 * threads.count);
    double max_tasks = threads.count * (threads.count == 1 || sums_are_large ? 1 : kTasksPerThread);
    const double total = signal_cost_ * call.batch;
    int n_tasks = int(std::clamp(total / kMinTaskCost, 1.0, max_tasks));
    std::vector<PartialSums> sums(n_tasks);
    threads.run(n_tasks, [&](int task) {
      double stop = task + 1 == n_tasks ? HUGE_VAL : total * (task + 1) / n_tasks;
      // The first task adds straight to the gradients.
      run_task(call, total * task / n_tasks, stop, task ? &sums[task] : nullptr);
    });
    for (const PartialSums& own : sums) {
      add(own.grad_x, call.grad_x.data, own.signal * call.extension.length());
      for (std::size_t i = 0; i < own.grad_filters.size(); i++)
        add(own.grad_filters[i], call.grad_filters[i].data, 0);
    }
  }

 private:
  static constexpr int kTasksPerThread = 4;
  // Costs are counted in points of an FFT. Less work than this is not worth a thread.
  static constexpr double kMinTaskCost = 30e3;
  // A thread keeps its workspace between calls, unless a buffer has more elements than this.
  static constexpr Index kMaxKeptCapacity = 1 << 21;

  enum BufferName { kSpectrum, kGradSpectrum, kPoints, kSpare, kFine, kBuffers };
  using Workspace = std::array<Buffer<T>, kBuffers>;

  // One way to cut the signal into blocks, and the bands that read those blocks' spectra.
  struct BlockSpectra {
    OverlapSaveBlocks blocks;
    Index first_bin, n_bins;
    Sampler<T> sampler;  // Its adjoint is the FFT of a block.
    std::vector<std::size_t> bands;
    double cost;  // This is for one block, with all its rows.
  };

  // What a task adds to those gradients that another task may be adding to as well. Of the signals,
  // that is only the task's first.
  struct PartialSums {
    Index signal = 0;
    std::vector<T> grad_x;
    std::vector<std::vector<T>> grad_filters;
  };

  static void add(const std::vector<T>& terms, T* total, Index start) {
    for (std::size_t i = 0; i < terms.size(); i++) total[start + i] += terms[i];
  }

  void reserve(BufferName buffer, Index size) {
    capacity_[buffer] = std::max(capacity_[buffer], size);
  }

  double row_cost(const BandPlan<T>& band) const {
    return band.sampling_cost() + 0.8 * (pooled_ ? band.options.n_points : band.options.n_columns);
  }

  void add_spectra(const OverlapSaveBlocks& blocks) {
    require(blocks.size >= 1 && blocks.step >= 1 && blocks.n_blocks >= 1, "block");
    product(blocks.step, blocks.n_blocks);  // This throws if a block's start could overflow.
    Index first_bin = 2 * kMaxSize, end_bin = 0;
    std::vector<std::size_t> readers;
    double cost = 0;
    for (std::size_t i = 0; i < bands_.size(); i++) {
      const BandOptions& band = bands_[i].options;
      if (band.blocks_index != Index(spectra_.size())) continue;
      first_bin = std::min(first_bin, band.first_bin);
      end_bin = std::max(end_bin, band.first_bin + band.n_bins);
      readers.push_back(i);
      cost += band.n_rows * row_cost(bands_[i]);
    }
    require(!readers.empty(), "block");
    Sampler<T> sampler(first_bin, end_bin - first_bin, blocks.size, 1, blocks.size);
    reserve(kSpectrum, end_bin - first_bin);
    reserve(kPoints, sampler.capacity());
    cost += sampler.cost();
    signal_cost_ += cost * blocks.n_blocks;
    spectra_.push_back({blocks, first_bin, end_bin - first_bin, std::move(sampler), readers, cost});
  }

  void check(const Call<T>& call) const {
    require(call.batch >= 0 && call.outputs.size() == shapes_.size(), "number of outputs");
    for (std::size_t i = 0; i < shapes_.size(); i++) {
      Index n_rows = product(call.batch, shapes_[i].rows);
      require(call.outputs[i].size == product(n_rows, shapes_[i].columns << complex_output_),
              "size of an output");
    }
    for (const Array<T>& x : {call.x, call.grad_x})
      require(!x.data || x.size == product(call.batch, call.extension.length()),
              "size of a signal");
    for (const auto* filters : {&call.filters, &call.grad_filters}) {
      require(filters->empty() || filters->size() == bands_.size(), "number of filters");
      for (std::size_t i = 0; i < filters->size(); i++) {
        const BandOptions& band = bands_[i].options;
        require((*filters)[i].size == product(2 * band.n_rows, band.n_bins), "size of a filter");
      }
    }
    bool computes_rows = pooled_ || !call.backward();
    require(call.x.data || !(computes_rows || !call.grad_filters.empty()), "signal");
    require(!call.filters.empty() || !(computes_rows || call.grad_x.data), "number of filters");
  }

  // Runs the rows for which the summed cost of all earlier rows is from `start` up to `stop`.
  void run_task(const Call<T>& call, double start, double stop, PartialSums* sums) const {
    static thread_local Workspace kept;
    Workspace temporary;
    bool large = *std::max_element(capacity_, capacity_ + kBuffers) > kMaxKeptCapacity;
    Workspace& work = large ? temporary : kept;
    for (int i = 0; i < kBuffers; i++)
      if (work[i].size() < capacity_[i]) work[i] = Buffer<T>(capacity_[i]);

    std::vector<T*> grad_filters;
    for (const Array<T>& own : call.grad_filters)
      grad_filters.push_back(sums ? sums->grad_filters.emplace_back(own.size).data() : own.data);
    const Index length = call.extension.length();
    for (Index signal = 0; signal < call.batch && signal * signal_cost_ < stop; signal++) {
      if ((signal + 2) * signal_cost_ < start) continue;
      double block_start = signal * signal_cost_;
      T* grad_x = call.grad_x.data ? call.grad_x.data + signal * length : nullptr;
      const bool begun_by_another = grad_x && block_start < start;
      for (const BlockSpectra& spectra : spectra_)
        for (Index index = 0; index < spectra.blocks.n_blocks; index++) {
          std::optional<Block> block;
          double row_start = block_start;
          for (std::size_t i : spectra.bands)
            for (Index row = 0; row < bands_[i].options.n_rows; row++) {
              if (row_start >= start && row_start < stop) {
                if (!block) block.emplace(*this, call, work, spectra, signal, index);
                block->run_row(i, row, grad_filters.empty() ? nullptr : grad_filters[i]);
              }
              row_start += row_cost(bands_[i]);
            }
          block_start += spectra.cost;
          if (!block || !grad_x) continue;
          if (begun_by_another) sums->signal = signal, sums->grad_x.resize(length);
          block->add_gradient_to(begun_by_another ? sums->grad_x.data() : grad_x);
        }
    }
  }

  // One block of one signal, while its rows are worked on. The constructor takes its FFT.
  class Block {
   public:
    Block(const Plan& plan, const Call<T>& call, const Workspace& work, const BlockSpectra& spectra,
          Index signal, Index index)
        : plan_(plan),
          call_(call),
          spectra_(spectra),
          signal_(signal),
          index_(index),
          start_(spectra.blocks.start + index * spectra.blocks.step),
          spectrum_(work[kSpectrum].planes()),
          grad_spectrum_(work[kGradSpectrum].planes()),
          points_(work[kPoints].planes()),
          spare_(work[kSpare].planes()),
          fine_(work[kFine].planes()) {
      if (call.grad_x.data) grad_spectrum_.clear(0, spectra.n_bins);
      if (!call.x.data) return;
      const Index size = spectra.blocks.size;
      call.extension.read(call.x.data + signal * call.extension.length(), start_, size, points_.re);
      std::fill_n(points_.im, size, T());
      // The mean bypasses the FFT, which would spread its rounding error over all bins.
      const T mean = remove_mean(points_.re, size);
      spectra.sampler.adjoint(points_, size, spare_,
                              [to = spectrum_](Index j, Pack<T> z) { to.set(j, z); });
      for (Index j = modulo(-spectra.first_bin, size); j < spectra.n_bins; j += size)
        spectrum_.re[j] += mean * size;
    }

    // Runs one row of band `i`, forward or backward. `grad_filters` is that band's, or null.
    void run_row(std::size_t i, Index row, T* grad_filters) const {
      const BandPlan<T>& band = plan_.bands_[i];
      const BandOptions& o = band.options;
      const OutputShape& shape = plan_.shapes_[o.output];
      const Index first = index_ * o.n_columns;
      const Index count = std::min(o.n_columns, shape.columns - first);
      if (count <= 0) return;
      const Index offset = (signal_ * shape.rows + o.first_row + row) * shape.columns + first;
      T* columns = call_.outputs[o.output].data + (offset << plan_.complex_output_);
      const Index filter_offset = 2 * row * o.n_bins, bin_offset = o.first_bin - spectra_.first_bin;
      const T* filter = call_.filters.empty() ? nullptr : call_.filters[i].data + filter_offset;
      const Planes<T> bins = spectrum_ + bin_offset, grad_bins = grad_spectrum_ + bin_offset;

      if (plan_.pooled_ || !call_.backward()) {  // The gradient of power needs the points too.
        auto filtered = [=](Index j) { return bins.get(j) * load_pairs(filter + 2 * j); };
        band.sample(filtered, points_, spare_);
      }
      if (!call_.backward()) {
        if (plan_.pooled_) band.pool(points_, fine_, columns, count);
        else band.write(points_, columns, count);
        return;
      }
      Index n_points = plan_.pooled_ ? band.pool_backward(columns, count, points_)
                                     : band.write_adjoint(columns, count, points_, fine_);
      T* grad_filter = grad_filters ? grad_filters + filter_offset : nullptr;
      const bool for_x = call_.grad_x.data;
      band.sample_adjoint(points_, n_points, spare_, [=](Index j, Pack<T> z) {
        if (for_x) grad_bins.set(j, grad_bins.get(j) + z * conj(load_pairs(filter + 2 * j)));
        if (grad_filter)
          store_pairs(grad_filter + 2 * j, load_pairs(grad_filter + 2 * j) + z * conj(bins.get(j)));
      });
    }

    // Turns the gradient of the spectrum into that of the signal, and adds it to `grad_x` (length).
    void add_gradient_to(T* grad_x) const {
      auto bins = [from = grad_spectrum_](Index j) { return from.get(j); };
      spectra_.sampler.sample(bins, points_, spare_);
      call_.extension.add_adjoint(grad_x, start_, spectra_.blocks.size, points_.re);
    }

   private:
    const Plan& plan_;
    const Call<T>& call_;
    const BlockSpectra& spectra_;
    Index signal_, index_, start_;
    Planes<T> spectrum_, grad_spectrum_, points_, spare_, fine_;
  };

  bool pooled_, complex_output_;
  std::vector<OutputShape> shapes_;
  std::deque<BandPlan<T>> bands_;
  std::vector<BlockSpectra> spectra_;
  Index capacity_[kBuffers] = {};
  double signal_cost_ = 0;
};

}  // namespace torchcwt
