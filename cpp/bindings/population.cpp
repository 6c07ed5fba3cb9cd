// Exposes cpp/population/ to Python: budgets and rounding, the steps of laws and of counts of agents, the
// binning of particles, and diffusions on a grid.
//
// Each binding reads sizes from its arrays, allocates the results, and calls the C++ code, in most cases
// without the GIL. `Holding` pairs a C++ object with the arrays that it points into, to keep them alive.
// python/mfrl/_core/_baseline.pyi documents the arguments and their shapes.
#include "bindings/arrays.hpp"
#include "population/binning.hpp"
#include "population/budgets.hpp"
#include "population/counts.hpp"
#include "population/diffusion.hpp"
#include "population/flow.hpp"
#include "population/interpolation.hpp"
#include "population/rounding.hpp"

namespace mfrl::bindings {

namespace {

Holding<Rules> make_rules(const Array<bool>& allowed, const Array<Index>& group_of, Index groups,
                          const Array<double>& usage, const Array<double>& limits, const Array<bool>& exact,
                          const Array<double>& safe_kernel, const Array<bool>& is_stock,
                          const py::object& safe_kernel_of, const Array<Index>& separate_of,
                          const Array<Index>& shared) {
  return {{allowed.shape(0), allowed.shape(1), groups, exact.size(), allowed.data(), group_of.data(),
           usage.data(), limits.data(), exact.data(), safe_kernel.data(), is_stock.data(),
           readable<Index>(safe_kernel_of), separate_of.data(), shared.data(), shared.size()},
          py::make_tuple(allowed, group_of, usage, limits, exact, safe_kernel, is_stock, safe_kernel_of,
                         separate_of, shared)};
}

// Reads a list with the tuple (count, boundary, radius, least variance, means, variances) for each axis.
std::vector<DiffusionAxis> as_diffusion_axes(const py::list& axes) {
  const auto view = [](const py::object& array) {
    readable<double>(array);  // This call only checks the array's type and layout.
    return as_broadcast_view(py::reinterpret_borrow<Array<double>>(array));
  };
  std::vector<DiffusionAxis> read;
  for (const py::handle axis : axes) {
    const auto parts = py::reinterpret_borrow<py::tuple>(axis);
    read.push_back({parts[0].cast<Index>(), static_cast<DiffusionAxis::Boundary>(parts[1].cast<Index>()),
                    parts[2].cast<Index>(), parts[3].cast<double>(), view(parts[4]), view(parts[5])});
  }
  return read;
}

void bind_diffusion(py::module_& module) {
  module.def("diffusion_transitions", [](const py::list& axes, Index batch, Index states, Index actions) {
    const std::vector<DiffusionAxis> read = as_diffusion_axes(axes);
    const Diffusion diffusion{read.data(), std::ssize(read), batch, states, actions};
    Array<double> probabilities({batch, states, actions, diffusion.width()});
    Array<std::int32_t> targets({batch, states, actions, diffusion.width()});
    without_gil(
        [&] { diffusion_transitions(diffusion, probabilities.mutable_data(), targets.mutable_data()); });
    return py::make_tuple(probabilities, targets);
  });

  module.def("diffusion_expect", [](const py::list& axes, const Array<double>& values, Index actions) {
    const std::vector<DiffusionAxis> read = as_diffusion_axes(axes);
    const Diffusion diffusion{read.data(), std::ssize(read), values.shape(0), values.shape(1), actions};
    Array<double> out({diffusion.batch, diffusion.states, actions});
    without_gil([&] { diffusion_expect(diffusion, values.data(), out.mutable_data()); });
    return out;
  });
}

void bind_rules(py::module_& module) {
  using Held = Holding<Rules>;
  py::class_<Held>(module, "Rules", py::module_local())
      .def(py::init(&make_rules))
      .def("project",
           [](const Held& held, const Array<double>& laws, const Array<double>& logits) {
             const Rules& rules = held.view;
             Array<double> kernels({Index{laws.shape(0)}, rules.states, rules.actions});
             without_gil([&] {
               BudgetProjection projection(rules);
               std::vector<double> multipliers(rules.budgets);
               for (Index i = 0; i < laws.shape(0); ++i) {
                 projection.with_limits(rules.at(i))
                     .project(laws.data() + i * rules.states,
                              logits.data() + i * rules.groups * rules.actions,
                              kernels.mutable_data() + i * rules.pairs(), multipliers.data());
               }
             });
             return kernels;
           })
      .def("cut_back",
           [](const Held& held, const Array<double>& laws, const py::array& kernels) {
             const Rules& rules = held.view;
             double* rows = writable<double>(kernels);
             Index cuts = 0;
             without_gil([&] {
               BudgetProjection projection(rules);
               for (Index i = 0; i < laws.shape(0); ++i)
                 cuts += projection.with_limits(rules.at(i))
                             .cut_back(laws.data() + i * rules.states, rows + i * rules.pairs());
             });
             return cuts;
           })
      .def("even_out",
           [](const Held& held, const Array<Index>& action_counts, const Array<double>& kernel, Key key) {
             Array<Index> out({action_counts.shape(0), action_counts.shape(1)}, action_counts.data());
             Stream stream(key);
             even_out(held.view, kernel.data(), stream, out.mutable_data());
             return out;
           })
      .def("round_counts", [](const Held& held, const Array<double>& units, const Array<Index>& counts,
                              const Array<double>& kernels, Key key) {
        Array<Index> out({kernels.shape(0), kernels.shape(1), kernels.shape(2)});
        Array<std::int8_t> statuses(counts.shape(0));
        without_gil([&] {
          round_counts(held.view, units.data(), counts.data(), kernels.data(), counts.shape(0), key,
                       out.mutable_data(), reinterpret_cast<Rounded*>(statuses.mutable_data()));
        });
        return py::make_tuple(out, statuses);
      });

  module.def("deal_actions", [](const Array<Index>& states, const Array<Index>& action_counts, Key key) {
    Array<Index> out(states.size());
    without_gil([&] {
      deal_actions(states.data(), states.size(),
                   {action_counts.data(), action_counts.data() + action_counts.size()},
                   action_counts.shape(1), key, out.mutable_data());
    });
    return out;
  });
}

}  // namespace

void bind_population(py::module_& module) {
  bind_rules(module);
  bind_diffusion(module);

  module.def("split_counts", [](const Array<Index>& counts, const Array<double>& probabilities, Key key) {
    Array<Index> out({probabilities.shape(0), probabilities.shape(1), probabilities.shape(2)});
    without_gil([&] {
      split_counts(counts.data(), probabilities.data(), probabilities.shape(0), probabilities.shape(1),
                   probabilities.shape(2), key, out.mutable_data());
    });
    return out;
  });

  module.def("move_counts", [](const Array<Index>& counts, const py::tuple& transition, Key key) {
    Array<Index> out({counts.shape(0), counts.shape(1)});
    const Transitions transitions = as_transitions(transition, counts.shape(2));
    without_gil([&] {
      move_counts(counts.data(), transitions, counts.shape(0), counts.shape(1), key, out.mutable_data());
    });
    return out;
  });

  module.def("flow", [](const Array<double>& joint, const py::tuple& transition) {
    const Index batch = joint.shape(0), states = joint.shape(1), actions = joint.shape(2);
    Array<double> out({batch, states});
    const Transitions transitions = as_transitions(transition, actions);
    without_gil([&] {
      for (Index item = 0; item < batch; ++item)
        flow(joint.data() + item * states * actions, transitions, item, states,
             out.mutable_data() + item * states);
    });
    return out;
  });

  module.def("expect", [](const Array<double>& values, const py::tuple& transition, Index actions) {
    const Index batch = values.shape(0), states = values.shape(1);
    Array<double> out({batch, states, actions});
    const Transitions transitions = as_transitions(transition, actions);
    without_gil([&] {
      for (Index item = 0; item < batch; ++item)
        expect(values.data() + item * states, transitions, item, states,
               out.mutable_data() + item * states * actions);
    });
    return out;
  });

  module.def("bin_particles", [](const Array<double>& edges, const Array<Index>& counts,
                                 const Array<double>& particles) {
    const Bins bins{edges.data(), counts.data(), counts.size()};
    const Index batch = particles.shape(0), count = particles.shape(1);
    Array<Index> bin_of({batch, count});
    Array<double> laws({batch, bins.size()});
    without_gil([&] {
      bin_particles(bins, particles.data(), batch, count, bin_of.mutable_data(), laws.mutable_data());
    });
    return py::make_tuple(bin_of, laws);
  });

  module.def("interpolate_actions",
             [](const Array<double>& edges, const Array<Index>& counts, const Array<double>& particles,
                const Array<double>& by_bin, const Array<double>& low, const Array<double>& high) {
               Array<double> out({particles.shape(0), particles.shape(1), by_bin.shape(2)});
               without_gil([&] {
                 interpolate_actions(edges.data(), counts.data(), counts.size(), particles.data(),
                                     particles.shape(0), particles.shape(1), by_bin.data(), by_bin.shape(2),
                                     low.data(), high.data(), out.mutable_data());
               });
               return out;
             });

  module.def("draw_actions", [](const Array<Index>& bin_of, const Array<double>& kernels, Key key) {
    Array<Index> drawn({bin_of.shape(0), bin_of.shape(1)});
    Array<double> joint({kernels.shape(0), kernels.shape(1), kernels.shape(2)});
    without_gil([&] {
      draw_actions(bin_of.data(), kernels.data(), bin_of.shape(0), bin_of.shape(1), kernels.shape(1),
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
