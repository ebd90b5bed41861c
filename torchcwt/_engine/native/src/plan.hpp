// A whole transform or its backward pass: every row of every block of every signal.
//
// That list of rows is cut into tasks of equal cost. A task transforms its own blocks and keeps its
// own partial sums. So threads never wait for each other, and no result depends on their timing.
#pragma once

#include <deque>

#include "block.hpp"
#include "threads.hpp"

namespace torchcwt {

struct PlanOptions {
  bool pooled;
  std::vector<OverlapSaveBlocks> blocks;
  std::vector<OutputShape> outputs;
  std::vector<BandOptions> bands;
};

template <class T>
class Plan {
 public:
  explicit Plan(const PlanOptions& options) : pooled_(options.pooled), shapes_(options.outputs) {
    require(!pooled_ || shapes_.size() == 1, "number of outputs");
    for (const OutputShape& shape : shapes_)
      require(shape.rows >= 1 && shape.columns >= 1, "shape");
    for (const BandOptions& band : options.bands) {
      require(band.blocks_index >= 0 && band.blocks_index < Index(options.blocks.size()), "block");
      require(band.output >= 0 && band.output < Index(shapes_.size()), "output");
      require(product(band.n_columns, options.blocks[band.blocks_index].n_blocks) > 0,
              "number of blocks");
      bands_.emplace_back(band, shapes_[band.output], pooled_);
      reserve(kPoints, bands_.back().points_capacity());
      reserve(kFine, bands_.back().fine_capacity());
    }
    for (const OverlapSaveBlocks& blocks : options.blocks) add_spectra(blocks);
    capacity_[kSpare] = capacity_[kSourcePoints] = capacity_[kPoints];
    capacity_[kGradSpectrum] = capacity_[kSourceSpectrum] = capacity_[kSpectrum];
  }

  void run(const Call<T>& call, Threads& threads) const {
    check(call);
    // With more tasks than threads, a thread that is held up does fewer of them. That is not worth
    // it if each task needs large partial sums of its own.
    bool sums_are_large =
        call.backward() && (!call.grad_filters.empty() || call.batch < 2 * threads.count);
    double max_tasks = threads.count * (threads.count == 1 || sums_are_large ? 1 : kTasksPerThread);
    if (double affordable = affordable_tasks(call); affordable < threads.count)
      max_tasks = affordable;
    const double total = signal_cost_ * call.batch;
    int n_tasks = int(std::clamp(total / kMinTaskCost, 1.0, max_tasks));
    std::vector<PartialSums> sums(n_tasks);
    threads.run(n_tasks, [&](int turn) {
      // The two tasks at the outputs' ends have more page faults, and so go first.
      const int task = (turn + n_tasks - 1) % n_tasks;
      for (const Array<T>& output : call.outputs) {
        if (call.backward()) break;
        if (task == 0) prefault_start(output.data, output.size * sizeof(T));
        if (task == n_tasks - 1) prefault_end(output.data, output.size * sizeof(T));
      }
      double stop = task + 1 == n_tasks ? HUGE_VAL : total * (task + 1) / n_tasks;
      // The first task adds straight to the gradients.
      run_task(call, threads, total * task / n_tasks, stop, task ? &sums[task] : nullptr);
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
  // The tasks that run at once may have so many bytes of workspace, besides the size of the
  // outputs.
  static constexpr double kMaxWorkspaceBytes = 256 << 20;
  // A task asks whether it is interrupted each time that it has done so much work.
  static constexpr double kCostBetweenPolls = 200e3;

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

  // Returns how many tasks may run at once within the bound on their memory, but at least two.
  double affordable_tasks(const Call<T>& call) const {
    double per_task = call.grad_x.data ? call.extension.length() : 0, outputs = 0;
    for (int i = 0; i < kBuffers; i++) per_task += call.uses(BufferName(i)) ? 2 * capacity_[i] : 0;
    for (const Array<T>& own : call.grad_filters) per_task += own.size;
    for (const Array<T>& output : call.outputs) outputs += output.size;
    return std::max(std::floor((kMaxWorkspaceBytes / sizeof(T) + outputs) / per_task), 2.0);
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
    RealFft<T> fft(blocks.size, first_bin, end_bin - first_bin);
    reserve(kSpectrum, end_bin - first_bin);
    reserve(kPoints, fft.capacity());
    cost += fft.cost();
    signal_cost_ += cost * blocks.n_blocks;
    spectra_.push_back({blocks, first_bin, end_bin - first_bin, std::move(fft), readers, cost});
  }

  void check(const Call<T>& call) const {
    require(call.batch >= 0 && call.outputs.size() == shapes_.size(), "number of outputs");
    for (std::size_t i = 0; i < shapes_.size(); i++) {
      Index n_rows = product(call.batch, shapes_[i].rows);
      require(call.outputs[i].size == product(n_rows, shapes_[i].columns << call.complex_outputs),
              "size of an output");
    }
    require(!call.grad_mask.data || (pooled_ && call.grad_mask.size == call.outputs[0].size),
            "mask");
    for (const Array<T>& x : {call.x, call.source, call.grad_x})
      require(!x.data || x.size == product(call.batch, call.extension.length()),
              "size of a signal");
    for (const auto* filters : {&call.filters, &call.grad_filters}) {
      require(filters->empty() || filters->size() == bands_.size(), "number of filters");
      for (std::size_t i = 0; i < filters->size(); i++) {
        const BandOptions& band = bands_[i].options;
        require((*filters)[i].size == product(2 * band.n_rows, band.n_bins), "size of a filter");
      }
    }
    const Mode mode = call.mode(pooled_);
    bool reads_x = !call.backward() || call.wants_grad_filters() || call.wants_grad_mask();
    bool reads_filters = mode != Mode::kAnalyseBackward || call.wants_grad_x();
    require(call.x.data || !reads_x, "signal");
    require(bool(call.source.data) == (mode == Mode::kMaskedBackward), "source");
    require(mode != Mode::kPower || !call.complex_outputs, "type of an output");
    require(!call.filters.empty() || !reads_filters, "number of filters");
  }

  // Runs the rows for which the summed cost of all earlier rows is from `start` up to `stop`.
  void run_task(const Call<T>& call, Threads& threads, double start, double stop,
                PartialSums* sums) const {
    const BorrowedWorkspace<T> borrowed;
    Workspace<T>& work = *borrowed;
    for (int i = 0; i < kBuffers; i++)
      if (call.uses(BufferName(i)) && work[i].size() < capacity_[i])
        work[i] = Buffer<T>(capacity_[i]);

    std::vector<T*> grad_filters;
    for (const Array<T>& own : call.grad_filters)
      grad_filters.push_back(sums ? sums->grad_filters.emplace_back(own.size).data() : own.data);
    const Index length = call.extension.length();
    double last_poll = start;
    for (Index signal = 0; signal < call.batch && signal * signal_cost_ < stop; signal++) {
      if ((signal + 2) * signal_cost_ < start) continue;
      double block_start = signal * signal_cost_;
      T* grad_x = call.grad_x.data ? call.grad_x.data + signal * length : nullptr;
      const bool begun_by_another = grad_x && block_start < start;
      for (const BlockSpectra<T>& spectra : spectra_)
        for (Index index = 0; index < spectra.blocks.n_blocks; index++) {
          std::optional<Block<T>> block;
          double row_start = block_start;
          for (std::size_t i : spectra.bands)
            for (Index row = 0; row < bands_[i].options.n_rows; row++) {
              if (row_start >= start && row_start < stop) {
                if (row_start > last_poll + kCostBetweenPolls) {
                  if (threads.stopped()) return;
                  last_poll = row_start;
                }
                if (!block) block.emplace(call, work, spectra, signal, index);
                block->run_row(bands_[i], i, row, grad_filters.empty() ? nullptr : grad_filters[i]);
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

  bool pooled_;
  std::vector<OutputShape> shapes_;
  std::deque<BandPlan<T>> bands_;
  std::vector<BlockSpectra<T>> spectra_;
  Index capacity_[kBuffers] = {};
  double signal_cost_ = 0;
};

}  // namespace torchcwt
