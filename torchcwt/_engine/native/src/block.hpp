// The work on one block of one signal: its FFT, its rows, and the way back to the signal.
#pragma once

#include "band_plan.hpp"
#include "real_fft.hpp"
#include "workspace.hpp"

namespace torchcwt {

// As in band_plan.py, block i is the `size` samples from `start + i * step`.
struct OverlapSaveBlocks {
  Index start, size, step, n_blocks;
};

// The memory of a contiguous tensor, and its size in real numbers. It is null if there is none.
template <class T>
struct Array {
  T* data = nullptr;
  Index size = 0;
};

// What a call computes. Each mode is a method of `Plan` in abstract_plan.py, and `Block` has a
// method for each. The last two add to `grad_x` and `grad_filters`, as far as the call has those.
enum class Mode {
  kAnalyse,          // Writes the rows of `x` to `outputs`.
  kPower,            // Writes their pooled power there.
  kAnalyseBackward,  // Reads the gradients of the rows from `outputs`.
  kMaskedBackward,   // The same for gradients that are the rows of `source` times a mask, which
                     // `outputs` holds at the frame rate. It also writes any `grad_mask`.
};

// The tensors of one call. Those that its mode does not use, and gradients that are not wanted, are
// empty.
template <class T>
struct Call {
  Index batch;
  const Extension& extension;
  Array<T> x, source, grad_x;                   // Each is (batch, length).
  std::vector<Array<T>> outputs;                // Each is (batch, rows, columns).
  Array<T> grad_mask;                           // This has the shape of the mask.
  bool complex_outputs;                         // Whether `outputs` and `grad_mask` are complex.
  std::vector<Array<T>> filters, grad_filters;  // Each is complex (rows, n_bins).

  bool wants_grad_x() const { return grad_x.data; }
  bool wants_grad_filters() const { return !grad_filters.empty(); }
  bool wants_grad_mask() const { return grad_mask.data; }
  bool needs_adjoint() const { return wants_grad_x() || wants_grad_filters(); }
  bool backward() const { return needs_adjoint() || wants_grad_mask(); }
  Mode mode(bool pooled) const {
    if (backward()) return pooled ? Mode::kMaskedBackward : Mode::kAnalyseBackward;
    return pooled ? Mode::kPower : Mode::kAnalyse;
  }
  bool uses(BufferName buffer) const {
    switch (buffer) {
      case kSpectrum: return x.data;
      case kSourceSpectrum: return source.data && source.data != x.data;
      case kGradSpectrum: return wants_grad_x();
      case kSourcePoints: return wants_grad_mask();
      default: return true;
    }
  }
};

// One way to cut the signal into blocks, and the bands that read those blocks' spectra.
template <class T>
struct BlockSpectra {
  OverlapSaveBlocks blocks;
  Index first_bin, n_bins;
  RealFft<T> fft;
  std::vector<std::size_t> bands;
  double cost;  // This is for one block, with all its rows.
};

// One block of one signal, while its rows are worked on. The constructor takes its FFT.
template <class T>
class Block {
 public:
  Block(const Call<T>& call, const Workspace<T>& work, const BlockSpectra<T>& spectra, Index signal,
        Index index)
      : call_(call),
        spectra_(spectra),
        signal_(signal),
        index_(index),
        start_(spectra.blocks.start + index * spectra.blocks.step),
        spectrum_(work[kSpectrum].planes()),
        source_spectrum_(work[call.uses(kSourceSpectrum) ? kSourceSpectrum : kSpectrum].planes()),
        grad_spectrum_(work[kGradSpectrum].planes()),
        points_(work[kPoints].planes()),
        source_points_(work[call.uses(kSourcePoints) ? kSourcePoints : kPoints].planes()),
        spare_(work[kSpare].planes()),
        fine_(work[kFine].planes()) {
    if (call.wants_grad_x()) grad_spectrum_.clear(0, spectra.n_bins);
    if (call.uses(kSpectrum)) transform(call.x.data, spectrum_);
    if (call.uses(kSourceSpectrum)) transform(call.source.data, source_spectrum_);
  }

  // Runs one row of band `i`. `grad_filters` is that band's, or null if they are not wanted.
  void run_row(const BandPlan<T>& band, std::size_t i, Index index, T* grad_filters) const {
    const BandOptions& o = band.options;
    const Index first = index_ * o.n_columns,
                count = std::min(o.n_columns, o.total_columns - first);
    if (count <= 0) return;
    const Index line = signal_ * band.shape.rows + o.first_row + index;
    const Index offset = (line * band.shape.columns + o.first_column + first)
                         << call_.complex_outputs;
    const Index filter_offset = 2 * index * o.n_bins;
    const Row row{band,
                  call_.filters.empty() ? nullptr : call_.filters[i].data + filter_offset,
                  grad_filters ? grad_filters + filter_offset : nullptr,
                  o.first_bin - spectra_.first_bin,
                  call_.outputs[o.output].data + offset,
                  offset,
                  count};
    switch (call_.mode(band.pools())) {
      case Mode::kAnalyse: return analyse(row);
      case Mode::kPower: return power(row);
      case Mode::kAnalyseBackward: return analyse_backward(row);
      case Mode::kMaskedBackward: return masked_backward(row);
    }
  }

  // Turns the gradient of the spectrum into that of the signal, and adds it to `grad_x` (length).
  void add_gradient_to(T* grad_x) const {
    spectra_.fft.adjoint(grad_spectrum_, points_, spare_);
    call_.extension.add_adjoint(grad_x, start_, spectra_.blocks.size, points_.re);
  }

 private:
  // The part of one row that this block holds.
  struct Row {
    const BandPlan<T>& band;
    const T* filter;
    T* grad_filter;
    Index bin_offset;  // Where the filter starts in the block's spectrum.
    T* columns;
    Index offset, count;  // Where those start in their tensor, and how many there are.
  };

  void analyse(const Row& row) const {
    sample(row, spectrum_, points_);
    row.band.write(points_, row.columns, row.count, call_.complex_outputs);
  }

  void power(const Row& row) const {
    sample(row, spectrum_, points_);
    row.band.pool_power(points_, fine_, row.columns, row.count);
  }

  void analyse_backward(const Row& row) const {
    const bool pairs = call_.complex_outputs;
    add_adjoint(row, row.band.write_adjoint(row.columns, row.count, pairs, source_points_, fine_));
  }

  void masked_backward(const Row& row) const {
    const bool pairs = call_.complex_outputs;
    sample(row, source_spectrum_, source_points_);
    if (call_.wants_grad_mask()) {
      sample(row, spectrum_, points_);
      T* grad_mask = call_.grad_mask.data + row.offset;
      row.band.pool_product(points_, source_points_, fine_, grad_mask, row.count, pairs);
    }
    if (call_.needs_adjoint())
      add_adjoint(row, row.band.apply_mask(row.columns, row.count, pairs, source_points_, fine_));
  }

  // Filters a spectrum, and evaluates the row at its points.
  void sample(const Row& row, Planes<T> spectrum, Planes<T> points) const {
    const Planes<T> bins = spectrum + row.bin_offset;
    const T* filter = row.filter;
    row.band.sample([=](Index j) { return bins.get(j) * load_pairs(filter + 2 * j); }, points,
                    spare_);
  }

  // Takes the gradient of the points from `source_points_`, and adds to those of the spectrum and
  // of the filter.
  void add_adjoint(const Row& row, Index n_points) const {
    const Planes<T> bins = spectrum_ + row.bin_offset, grad_bins = grad_spectrum_ + row.bin_offset;
    const T* filter = row.filter;
    T* grad_filter = row.grad_filter;
    const bool for_x = call_.wants_grad_x();
    row.band.sample_adjoint(source_points_, n_points, spare_, [=](Index j, Pack<T> z) {
      if (for_x) grad_bins.set(j, grad_bins.get(j) + z * conj(load_pairs(filter + 2 * j)));
      if (grad_filter)
        store_pairs(grad_filter + 2 * j, load_pairs(grad_filter + 2 * j) + z * conj(bins.get(j)));
    });
  }

  // Takes the FFT of this block of `signals` (batch, length).
  void transform(const T* signals, Planes<T> spectrum) const {
    const Index size = spectra_.blocks.size;
    call_.extension.read(signals + signal_ * call_.extension.length(), start_, size, points_.re);
    // The mean bypasses the FFT, which would spread its rounding error over all bins.
    const T mean = remove_mean(points_.re, size);
    spectra_.fft.forward(points_, spare_, spectrum);
    for (Index j = modulo(-spectra_.first_bin, size); j < spectra_.n_bins; j += size)
      spectrum.re[j] += mean * size;
  }

  const Call<T>& call_;
  const BlockSpectra<T>& spectra_;
  Index signal_, index_, start_;
  Planes<T> spectrum_, source_spectrum_, grad_spectrum_, points_, source_points_, spare_, fine_;
};

}  // namespace torchcwt
