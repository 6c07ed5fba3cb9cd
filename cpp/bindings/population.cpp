#include "bindings/arrays.hpp"
#include "population/counts.hpp"

namespace mfrl::bindings {

void bind_population(py::module_& module) {
  module.def("split_counts", [](const Array<Index>& counts, const Array<double>& chances, Key key) {
    Array<Index> out({chances.shape(0), chances.shape(1), chances.shape(2)});
    without_gil([&] {
      split_counts(counts.data(), chances.data(), chances.shape(0), chances.shape(1), chances.shape(2), key,
                   out.mutable_data());
    });
    return out;
  });

  module.def("move_counts", [](const Array<Index>& counts, const Array<double>& transition, Key key) {
    Array<Index> out({counts.shape(0), counts.shape(1)});
    without_gil([&] {
      move_counts(counts.data(), coefficients(transition), counts.shape(0), counts.shape(1), counts.shape(2),
                  key, out.mutable_data());
    });
    return out;
  });

  module.def("nearest_counts", [](const Array<double>& laws, Index agents) {
    Array<Index> out({laws.shape(0), laws.shape(1)});
    without_gil(
        [&] { nearest_counts(laws.data(), laws.shape(0), laws.shape(1), agents, out.mutable_data()); });
    return out;
  });
}

}  // namespace mfrl::bindings
