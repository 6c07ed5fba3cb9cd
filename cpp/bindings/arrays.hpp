#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <exception>

#include "support/moves.hpp"

// The Python package checks shapes and values; the bindings only hand memory over.
namespace mfrl::bindings {

namespace py = pybind11;

// An input, converted if it is not already contiguous and of this type.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// The memory of an array that C++ writes to. It is never converted, as writes to a copy would be lost.
template <class T>
T* writable(const py::handle& array) {
  if (!Array<T>::check_(array)) throw py::type_error("expected a contiguous array of the kernel's type");
  return py::reinterpret_borrow<Array<T>>(array).mutable_data();
}

// A kernel's view of arrays, with the references that keep them alive.
template <class View>
struct Holding {
  View view;
  py::tuple arrays;
};

inline Coefficients coefficients(const Array<double>& array) {
  const auto stride = [&](int axis) -> Index {
    return array.shape(axis) == 1 ? 0 : array.strides(axis) / static_cast<Index>(sizeof(double));
  };
  return {array.data(), stride(0), stride(1), stride(2)};
}

// The memory of an input that the caller keeps alive, or null for None. It is never converted.
template <class T>
const T* readable(const py::handle& array) {
  if (array.is_none()) return nullptr;
  if (!Array<T>::check_(array)) throw py::type_error("expected a contiguous array of the kernel's type");
  return py::reinterpret_borrow<Array<T>>(array).data();
}

// From the tuple (chances, targets, starts).
inline Moves moves(const py::tuple& given, Index actions) {
  readable<double>(given[0]);
  const auto chances = py::reinterpret_borrow<Array<double>>(py::object(given[0]));
  return {coefficients(chances), actions, chances.shape(3), readable<std::int32_t>(given[1]),
          readable<Index>(given[2])};
}

// Not gil_scoped_release: Python ends a daemon thread at exit by unwinding from the call that takes the
// lock back, and unwinding out of a destructor aborts the process.
template <class Work>
void without_gil(Work work) {
  std::exception_ptr error;
  PyThreadState* state = PyEval_SaveThread();
  try {
    work();
  } catch (...) {
    error = std::current_exception();
  }
  PyEval_RestoreThread(state);
  if (error) std::rethrow_exception(error);
}

}  // namespace mfrl::bindings
