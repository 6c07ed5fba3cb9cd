// Helpers that pass NumPy arrays to the C++ code, and release Python's global interpreter lock (GIL).
//
// The Python package checks shapes and values before it calls. The bindings only hand over memory.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <exception>

#include "support/transitions.hpp"

namespace mfrl::bindings {

namespace py = pybind11;

// An input array. pybind11 converts it if it is not already contiguous and of this type.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// Returns the memory of an array that C++ writes to. It throws if the array is not contiguous and of this
// type, because writes to a converted copy would be lost.
template <class T>
T* writable(const py::handle& array) {
  if (!Array<T>::check_(array)) throw py::type_error("expected a contiguous array of the kernel's type");
  return py::reinterpret_borrow<Array<T>>(array).mutable_data();
}

// A C++ object that points into NumPy arrays, together with the references that keep those arrays alive.
template <class View>
struct Holding {
  View view;
  py::tuple arrays;
};

// Returns a view of an array [batch, states, actions, ...] that repeats each of those axes whose length is 1.
inline BroadcastView as_broadcast_view(const Array<double>& array) {
  const auto stride = [&](int axis) -> Index {
    return array.shape(axis) == 1 ? 0 : array.strides(axis) / static_cast<Index>(sizeof(double));
  };
  return {array.data(), stride(0), stride(1), stride(2)};
}

// Returns the memory of an input that the caller keeps alive, or null for None. Like `writable`, it throws
// rather than convert.
template <class T>
const T* readable(const py::handle& array) {
  if (array.is_none()) return nullptr;
  if (!Array<T>::check_(array)) throw py::type_error("expected a contiguous array of the kernel's type");
  return py::reinterpret_borrow<Array<T>>(array).data();
}

// Returns a view of Python's tuple (probabilities, targets, starts). See support/transitions.hpp.
inline Transitions as_transitions(const py::tuple& parts, Index actions) {
  // This call only checks the array's type and layout.
  readable<double>(parts[0]);
  const auto probabilities = py::reinterpret_borrow<Array<double>>(py::object(parts[0]));
  Transitions transitions{as_broadcast_view(probabilities), actions, probabilities.shape(3),
                          readable<std::int32_t>(parts[1]), readable<Index>(parts[2])};
  if (transitions.targets) {
    const auto targets = py::reinterpret_borrow<py::array>(py::object(parts[1]));
    if (targets.ndim() == 4 && targets.shape(0) > 1)
      transitions.targets_per_item = targets.size() / targets.shape(0);
  }
  return transitions;
}

// Runs work() without the GIL, and then rethrows any exception from it.
//
// It does not use pybind11's gil_scoped_release, which takes the lock back in a destructor. At exit,
// Python ends a daemon thread by unwinding from that very call, and unwinding out of a destructor
// aborts the process.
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
