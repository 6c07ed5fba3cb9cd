#pragma once

#include <functional>

#include "support/types.hpp"

namespace mfrl {

void set_thread_count(int count);
int thread_count();

// Runs body(begin, end) on blocks of `grain` items. The blocks do not depend on the number of threads.
void parallel_for(Index count, Index grain, const std::function<void(Index, Index)>& body);

// A grain that makes a block worth handing to a thread, for items of about `work` operations each.
inline Index grain_for(Index work) { return 1 + 65536 / (work + 1); }

// The hook throws to stop the running call. poll_interrupt calls it at most every 50 ms.
void set_interrupt_hook(void (*hook)());
void poll_interrupt();

}  // namespace mfrl
