#pragma once

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace mfrl {

// While it lives, this thread takes numbers near underflow for 0. On x86 they cost a hundred times as much.
class FlushSubnormals {
#ifdef __SSE__
 public:
  FlushSubnormals() { _mm_setcsr(before_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
#endif
};

}  // namespace mfrl
