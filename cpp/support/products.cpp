#include "support/products.hpp"

#include <Eigen/Core>
#include <algorithm>
#include <bit>

#include "support/threads.hpp"

// GCC warns whenever a SIMD register type is a template argument, which is how Eigen's packets are used.
#pragma GCC diagnostic ignored "-Wignored-attributes"

namespace mfrl {
namespace {

namespace simd = Eigen::internal;

template <class T>
using PacketOf = typename simd::packet_traits<T>::type;
template <class T>
constexpr int kLanes = simd::unpacket_traits<PacketOf<T>>::size;

// Six rows of two packets take 12 of the 16 vector registers.
constexpr int kTileRows = 6;
// A block of the left factor stays in the second cache, and a panel of the right one in the first.
constexpr Index kBlockRows = 132, kBlockDepth = 256;

// The compiler's own vectors, since Eigen's have only the widths of the whole extension.
template <int Lanes, int Height, int Packets, class T>
EIGEN_ALWAYS_INLINE void tile(Index depth, Strided<T> left, Rows<const T> right, Rows<T> out, Into into) {
  typedef T Vector __attribute__((vector_size(Lanes * sizeof(T)), aligned(sizeof(T)), may_alias));
  Vector sums[Height][Packets];
#pragma GCC unroll 12
  for (int i = 0; i < Height * Packets; ++i) sums[i / Packets][i % Packets] = Vector{};
#pragma GCC unroll 2
  for (Index k = 0; k < depth; ++k) {
    Vector loaded[Packets];
#pragma GCC unroll 2
    for (int j = 0; j < Packets; ++j) loaded[j] = *reinterpret_cast<const Vector*>(right[k] + j * Lanes);
#pragma GCC unroll 6
    for (int i = 0; i < Height; ++i) {
      const T factor = left.data[i * left.row_stride + k * left.column_stride];
#pragma GCC unroll 2
      for (int j = 0; j < Packets; ++j) sums[i][j] += factor * loaded[j];
    }
  }
  const T sign = into == Into::kAdd ? 1 : -1;
#pragma GCC unroll 12
  for (int i = 0; i < Height * Packets; ++i) {
    Vector* at = reinterpret_cast<Vector*>(out[i / Packets] + i % Packets * Lanes);
    const Vector sum = sums[i / Packets][i % Packets];
    *at = into == Into::kSet ? sum : sign * sum + *at;
  }
}

// All the rows of one panel of columns.
template <int Lanes, int Packets, class T>
void panel(Index rows, Index depth, Strided<T> left, Rows<const T> right, Rows<T> out, Into into) {
  const auto take = [&]<int Height>() {
    tile<Lanes, Height, Packets>(depth, left, right, out, into);
    left.data += Height * left.row_stride, out.data += Height * out.stride, rows -= Height;
  };
  // Two tiles of four rows keep the multipliers busier than one of six and one of two.
  while (rows >= kTileRows && rows != 8) take.template operator()<kTileRows>();
  while (rows >= 4) take.template operator()<4>();
  if (rows >= 2) take.template operator()<2>();
  if (rows >= 1) take.template operator()<1>();
}

// With AVX-512 a panel is twice as wide. Each entry is the same sum in the same order, so no bit changes.
#ifdef __AVX2__
#define MFRL_WIDE [[gnu::target("avx512f"), gnu::flatten]]
bool has_wide_panels() { return __builtin_cpu_supports("avx512f"); }
#else
#define MFRL_WIDE
constexpr bool has_wide_panels() { return false; }
#endif

template <class T>
MFRL_WIDE void wide_panel(Index rows, Index depth, Strided<T> left, Rows<const T> right, Rows<T> out,
                          Into into) {
  panel<2 * kLanes<T>, 2>(rows, depth, left, right, out, into);
}

// Entries more than `below` under the diagonal may be skipped.
template <class T>
void block(Index rows, Index columns, Index depth, Strided<T> left, Rows<const T> right, Rows<T> out,
           Into into, Index below) {
  using P = PacketOf<T>;
  constexpr Index lanes = kLanes<T>;
  // Long rows would map the panel onto a few sets of the cache.
  const bool pack = rows > 4 * kTileRows && right.stride * depth * sizeof(T) >= 32768;
  const Index widest = (depth >= 96 && has_wide_panels() ? 4 : 2) * lanes;  // Short sums gain nothing.
  alignas(64) T packed[kBlockDepth * 4 * lanes];
  for (Index at = 0; at < columns;) {
    Index width = std::min(columns - at, widest);
    if (width > lanes) width = std::bit_floor(static_cast<std::size_t>(width));
    const Index height = std::min(rows, at + width + below);
    Rows<const T> from{right.data + at, right.stride};
    const Rows<T> to{out.data + at, out.stride};
    at += width;
    if (height <= 0) continue;
    if (width > lanes) {
      if (pack) {
        for (Index k = 0; k < depth; ++k) {
          // With a fixed count. The compiler makes any other loop a string copy, which is slow to start.
          for (Index j = 0; j < 4 * lanes; j += lanes) {
            if (j < width) simd::pstore(packed + k * width + j, simd::ploadu<P>(from[k] + j));
          }
        }
        from = {packed, width};
      }
      (width == 4 * lanes ? wide_panel<T> : panel<lanes, 2, T>)(height, depth, left, from, to, into);
    } else if (width == lanes) {
      panel<lanes, 1>(height, depth, left, from, to, into);
    } else {
      // The last few columns are padded to a packet.
      alignas(64) T sums[kBlockRows * lanes];
      const auto copy = [&](Index count, auto source, auto target) {
        for (Index j = 0; j < width; ++j) {
          for (Index i = 0; i < count; ++i) target[i][j] = source[i][j];
        }
      };
      std::fill_n(packed, depth * lanes, T{0});
      std::fill_n(sums, height * lanes, T{0});
      copy(depth, from, Rows<T>{packed, lanes});
      if (into != Into::kSet) copy(height, to, Rows<T>{sums, lanes});
      panel<lanes, 1, T>(height, depth, left, {packed, lanes}, {sums, lanes}, into);
      copy(height, Rows<T>{sums, lanes}, to);
    }
  }
}

}  // namespace

template <class T>
void multiply(Index rows, Index columns, Index depth, Strided<T> left, Rows<const T> right, Rows<T> out,
              Into into, bool upper_only) {
  if (rows <= kBlockRows && depth <= kBlockDepth) {
    return block(rows, columns, depth, left, right, out, into, upper_only ? 0 : rows);
  }
  parallel_for(rows, kBlockRows, [&](Index begin, Index end) {
    for (Index k = 0; k < depth; k += kBlockDepth) {
      const Strided<T> part{left.data + begin * left.row_stride + k * left.column_stride, left.row_stride,
                            left.column_stride};
      block<T>(end - begin, columns, std::min(kBlockDepth, depth - k), part, {right[k], right.stride},
               {out[begin], out.stride}, k > 0 && into == Into::kSet ? Into::kAdd : into,
               upper_only ? -begin : rows);
      poll_interrupt();
    }
  });
}

template <class T>
void transpose(Index rows, Index columns, Rows<const T> in, Rows<T> out) {
  using P = PacketOf<T>;
  constexpr int side = kLanes<T>;
  const Index whole_rows = rows / side * side, whole_columns = columns / side * side;
  for (Index j = 0; j < whole_columns; j += side) {
    for (Index i = 0; i < whole_rows; i += side) {
      simd::PacketBlock<P, side> square;
      for (int k = 0; k < side; ++k) square.packet[k] = simd::ploadu<P>(in[i + k] + j);
      simd::ptranspose(square);
      for (int k = 0; k < side; ++k) simd::pstoreu(out[j + k] + i, square.packet[k]);
    }
  }
  for (Index i = 0; i < rows; ++i) {
    for (Index j = i < whole_rows ? whole_columns : 0; j < columns; ++j) out[j][i] = in[i][j];
  }
}

template void multiply(Index, Index, Index, Strided<float>, Rows<const float>, Rows<float>, Into, bool);
template void multiply(Index, Index, Index, Strided<double>, Rows<const double>, Rows<double>, Into, bool);
template void transpose(Index, Index, Rows<const float>, Rows<float>);
template void transpose(Index, Index, Rows<const double>, Rows<double>);

}  // namespace mfrl
