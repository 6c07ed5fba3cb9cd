#include "bindings/arrays.hpp"
#include "population/binning.hpp"
#include "population/counts.hpp"
#include "population/flow.hpp"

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

  module.def("move_counts", [](const Array<Index>& counts, const py::tuple& transition, Key key) {
    Array<Index> out({counts.shape(0), counts.shape(1)});
    const Moves rows = moves(transition, counts.shape(2));
    without_gil(
        [&] { move_counts(counts.data(), rows, counts.shape(0), counts.shape(1), key, out.mutable_data()); });
    return out;
  });

  module.def("flow", [](const Array<double>& joint, const py::tuple& transition) {
    const Index batch = joint.shape(0), states = joint.shape(1), actions = joint.shape(2);
    Array<double> out({batch, states});
    const Moves rows = moves(transition, actions);
    without_gil([&] {
      for (Index item = 0; item < batch; ++item)
        flow(joint.data() + item * states * actions, rows, item, states, out.mutable_data() + item * states);
    });
    return out;
  });

  module.def("expect", [](const Array<double>& values, const py::tuple& transition, Index actions) {
    const Index batch = values.shape(0), states = values.shape(1);
    Array<double> out({batch, states, actions});
    const Moves rows = moves(transition, actions);
    without_gil([&] {
      for (Index item = 0; item < batch; ++item)
        expect(values.data() + item * states, rows, item, states,
               out.mutable_data() + item * states * actions);
    });
    return out;
  });

  module.def("bin_particles", [](const Array<double>& edges, const Array<Index>& counts,
                                 const Array<double>& particles) {
    const Bins bins{edges.data(), counts.data(), counts.size()};
    const Index batch = particles.shape(0), count = particles.shape(1);
    Array<Index> found({batch, count});
    Array<double> laws({batch, bins.size()});
    without_gil([&] {
      bin_particles(bins, particles.data(), batch, count, found.mutable_data(), laws.mutable_data());
    });
    return py::make_tuple(found, laws);
  });

  module.def("draw_actions", [](const Array<Index>& found, const Array<double>& kernels, Key key) {
    Array<Index> drawn({found.shape(0), found.shape(1)});
    Array<double> joint({kernels.shape(0), kernels.shape(1), kernels.shape(2)});
    without_gil([&] {
      draw_actions(found.data(), kernels.data(), found.shape(0), found.shape(1), kernels.shape(1),
                   kernels.shape(2), key, drawn.mutable_data(), joint.mutable_data());
    });
    return py::make_tuple(drawn, joint);
  });

  module.def("nearest_counts", [](const Array<double>& laws, Index agents) {
    Array<Index> out({laws.shape(0), laws.shape(1)});
    without_gil(
        [&] { nearest_counts(laws.data(), laws.shape(0), laws.shape(1), agents, out.mutable_data()); });
    return out;
  });
}

}  // namespace mfrl::bindings
