#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "neural/actor_critic.hpp"

namespace mfrl::bindings {
namespace {

// From an array [5, parameters].
Trainee trainee(const py::array& array) {
  float* data = writable<float>(array);
  const Index size = array.shape(1);
  return {data, data + size, data + 2 * size, data + 3 * size, data + 4 * size};
}

}  // namespace

void bind_neural(py::module_& module) {
  py::class_<Architecture>(module, "Architecture", py::module_local())
      .def(py::init([](std::vector<Index> sizes, int activation) {
        return Architecture{std::move(sizes), static_cast<Activation>(activation)};
      }))
      .def("predict",
           [](const Architecture& network, const Array<float>& parameters, const Array<float>& inputs) {
             Array<float> outputs({Index{inputs.shape(0)}, network.sizes.back()});
             without_gil([&] {
               predict(network, parameters.data(), inputs.data(), inputs.shape(0), outputs.mutable_data());
             });
             return outputs;
           });

  py::class_<Holding<ActorCritic>>(module, "ActorCritic", py::module_local())
      .def(py::init([](const Architecture& actor, const Architecture& critic,
                       const py::array& actor_parameters, const std::vector<py::array>& critic_parameters,
                       Index states, Index actions, Index batch, bool joint, float input_gain,
                       float target_rate, float logit_penalty, float contrast, Index actor_every,
                       std::vector<bool> allowed, std::vector<Index> leaders) {
        std::vector<Trainee> critics;
        for (const py::array& array : critic_parameters) critics.push_back(trainee(array));
        const ActorCriticSettings settings{states,
                                           actions,
                                           batch,
                                           joint,
                                           input_gain,
                                           target_rate,
                                           logit_penalty,
                                           contrast,
                                           actor_every,
                                           std::move(allowed),
                                           std::move(leaders)};
        return Holding<ActorCritic>{{actor, critic, settings, trainee(actor_parameters), critics},
                                    py::make_tuple(actor_parameters, critic_parameters)};
      }))
      .def("update", [](Holding<ActorCritic>& learner, const Array<float>& buffer, const Array<Index>& rows,
                        Index first, float actor_rate, float critic_rate) {
        std::array<double, 2> totals;
        without_gil([&] {
          totals =
              learner.view.update(buffer.data(), rows.data(), first, rows.shape(0), actor_rate, critic_rate);
        });
        return totals;
      });
}

}  // namespace mfrl::bindings
