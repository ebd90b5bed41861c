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

// The tensors of one call. If it has no gradients to compute, the outputs are written.
//
// Otherwise it computes the gradients of the inner product of the rows of `x` with other rows. If
// the plan does not pool, `outputs` holds those other rows. If it pools, they are the rows of
// `source` times a mask, which `outputs` holds at the frame rate. The results are added to `grad_x`
// and `grad_filters`, and written to `grad_mask`.
template <class T>
struct Call {
  Index batch;
  const Extension& extension;
  Array<T> x, source, grad_x;                   // Each is (batch, length).
  std::vector<Array<T>> outputs;                // Each is (batch, rows, columns).
  Array<T> grad_mask;                           // This has the shape of the mask.
  bool complex_outputs;                         // Whether `outputs` and `grad_mask` are complex.
  std::vector<Array<T>> filters, grad_filters;  // Each is complex (rows, n_bins).

  bool needs_adjoint() const { return grad_x.data || !grad_filters.empty(); }
  bool backward() const { return needs_adjoint() || grad_mask.data; }
  bool uses(BufferName buffer) const {
    switch (buffer) {
      case kSpectrum: return x.data;
      case kSourceSpectrum: return source.data && source.data != x.data;
      case kGradSpectrum: return grad_x.data;
      case kSourcePoints: return grad_mask.data;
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
    if (call.grad_x.data) grad_spectrum_.clear(0, spectra.n_bins);
    if (call.x.data) transform(call.x.data, spectrum_);
    if (call.uses(kSourceSpectrum)) transform(call.source.data, source_spectrum_);
  }

  // Runs one row of band `i`, forward or backward. `grad_filters` is that band's, or null.
  void run_row(const BandPlan<T>& band, std::size_t i, Index row, T* grad_filters) const {
    const BandOptions& o = band.options;
    const Index first = index_ * o.n_columns,
                count = std::min(o.n_columns, o.total_columns - first);
    if (count <= 0) return;
    const bool pairs = call_.complex_outputs;
    const Index line = signal_ * band.shape.rows + o.first_row + row;
    const Index offset = (line * band.shape.columns + o.first_column + first) << pairs;
    T* columns = call_.outputs[o.output].data + offset;
    const Index filter_offset = 2 * row * o.n_bins, bin_offset = o.first_bin - spectra_.first_bin;
    const T* filter = call_.filters.empty() ? nullptr : call_.filters[i].data + filter_offset;
    auto sample = [&](Planes<T> spectrum, Planes<T> points) {
      const Planes<T> bins = spectrum + bin_offset;
      band.sample([=](Index j) { return bins.get(j) * load_pairs(filter + 2 * j); }, points,
                  spare_);
    };

    if (!call_.backward()) {
      sample(spectrum_, points_);
      if (band.pools()) band.pool_power(points_, fine_, columns, count);
      else band.write(points_, columns, count, pairs);
      return;
    }
    if (band.pools()) sample(source_spectrum_, source_points_);
    if (call_.grad_mask.data) {
      sample(spectrum_, points_);
      band.pool_product(points_, source_points_, fine_, call_.grad_mask.data + offset, count,
                        pairs);
    }
    if (!call_.needs_adjoint()) return;
    const Index n_points = band.pools()
                               ? band.apply_mask(columns, count, pairs, source_points_, fine_)
                               : band.write_adjoint(columns, count, pairs, source_points_, fine_);
    const Planes<T> bins = spectrum_ + bin_offset, grad_bins = grad_spectrum_ + bin_offset;
    T* grad_filter = grad_filters ? grad_filters + filter_offset : nullptr;
    const bool for_x = call_.grad_x.data;
    band.sample_adjoint(source_points_, n_points, spare_, [=](Index j, Pack<T> z) {
      if (for_x) grad_bins.set(j, grad_bins.get(j) + z * conj(load_pairs(filter + 2 * j)));
      if (grad_filter)
        store_pairs(grad_filter + 2 * j, load_pairs(grad_filter + 2 * j) + z * conj(bins.get(j)));
    });
  }

  // Turns the gradient of the spectrum into that of the signal, and adds it to `grad_x` (length).
  void add_gradient_to(T* grad_x) const {
    spectra_.fft.adjoint(grad_spectrum_, points_, spare_);
    call_.extension.add_adjoint(grad_x, start_, spectra_.blocks.size, points_.re);
  }

 private:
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
