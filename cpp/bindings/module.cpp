#include <pybind11/pybind11.h>

namespace mfrl::bindings {
void bind_support(pybind11::module_& module);
void bind_simplex(pybind11::module_& module);
void bind_tabular(pybind11::module_& module);
void bind_population(pybind11::module_& module);
void bind_lq(pybind11::module_& module);
void bind_neural(pybind11::module_& module);
}  // namespace mfrl::bindings

PYBIND11_MODULE(MFRL_MODULE, module) {
  using namespace mfrl::bindings;
  bind_support(module);
  bind_simplex(module);
  bind_tabular(module);
  bind_population(module);
  bind_lq(module);
  bind_neural(module);
}
