#include <pybind11/pybind11.h>

namespace mfrl::bindings {
void bind_support(pybind11::module_& module);
void bind_simplex(pybind11::module_& module);
void bind_tabular(pybind11::module_& module);
void bind_population(pybind11::module_& module);
void bind_lq(pybind11::module_& module);
void bind_planning(pybind11::module_& module);
void bind_neural(pybind11::module_& module);

void bind_all(pybind11::module_& module) {
  bind_support(module);
  bind_simplex(module);
  bind_tabular(module);
  bind_population(module);
  bind_lq(module);
  bind_planning(module);
  bind_neural(module);
}
}  // namespace mfrl::bindings

// Both extensions link this one object, and Python calls the entry point that has the file's name.
PYBIND11_MODULE(_baseline, module) { mfrl::bindings::bind_all(module); }
PYBIND11_MODULE(_x86_64_v3, module) { mfrl::bindings::bind_all(module); }
