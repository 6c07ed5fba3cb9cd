#include "support/threads.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

namespace mfrl {
namespace {

constexpr std::chrono::milliseconds kPollInterval{50};

struct Cancelled {};

class Job {
 public:
  Job(Index count, Index grain, const std::function<void(Index, Index)>& body)
      : count_(count), grain_(grain), body_(body) {}

  void work() {
    guarded([&] {
      for (Index begin; !failed() && (begin = next_.fetch_add(grain_)) < count_;) {
        body_(begin, std::min(count_, begin + grain_));
        poll_interrupt();
      }
    });
  }

  template <class Action>
  void guarded(Action action) {
    try {
      action();
    } catch (...) {
      if (!failed_.exchange(true)) error_ = std::current_exception();
    }
  }

  bool failed() const { return failed_.load(); }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

 private:
  const Index count_, grain_;
  const std::function<void(Index, Index)>& body_;
  std::atomic<Index> next_{0};
  std::atomic<bool> failed_{false};
  std::exception_ptr error_;
};

thread_local Job* helped_job = nullptr;

class Pool {
 public:
  // Returns false, and does nothing, while the pool serves another call.
  bool try_run(Job& job, int helpers) {
    if (busy_.exchange(true)) return false;
    std::unique_lock lock(mutex_);
    grow(helpers);
    job_ = &job;
    seats_ = helpers;
    lock.unlock();
    for (int i = 0; i < helpers; ++i) offered_.notify_one();
    job.work();
    lock.lock();
    seats_ = 0;
    while (!finished_.wait_for(lock, kPollInterval, [&] { return working_ == 0; })) {
      lock.unlock();
      job.guarded(poll_interrupt);
      lock.lock();
    }
    busy_ = false;
    return true;
  }

 private:
  void grow(int size) {
    try {
      for (; size_ < size; ++size_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // The system gives no more threads; those that exist do the work.
    }
  }

  void serve() {
    std::unique_lock lock(mutex_);
    while (true) {
      offered_.wait(lock, [&] { return seats_ > 0; });
      --seats_;
      ++working_;
      helped_job = job_;
      lock.unlock();
      helped_job->work();
      lock.lock();
      if (--working_ == 0) finished_.notify_one();
    }
  }

  std::atomic<bool> busy_{false};
  std::mutex mutex_;
  std::condition_variable offered_, finished_;
  Job* job_ = nullptr;
  int size_ = 0, seats_ = 0, working_ = 0;
};

// Never freed: its threads outlive the interpreter. A forked child has none of them, and starts a new pool.
Pool* pool = new Pool;
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });

std::atomic<int> threads{1};
void (*interrupt_hook)() = nullptr;

}  // namespace

void set_thread_count(int count) { threads = count; }
int thread_count() { return threads; }
void set_interrupt_hook(void (*hook)()) { interrupt_hook = hook; }

void poll_interrupt() {
  if (helped_job) {
    if (helped_job->failed()) throw Cancelled{};
    return;
  }
  thread_local std::chrono::steady_clock::time_point last_poll;
  const auto now = std::chrono::steady_clock::now();
  if (now - last_poll < kPollInterval) return;
  last_poll = now;
  if (interrupt_hook) interrupt_hook();
}

void parallel_for(Index count, Index grain, const std::function<void(Index, Index)>& body) {
  if (count <= 0) return;
  if (count <= grain) return body(0, count);
  Job job(count, grain, body);
  const int helpers = static_cast<int>(std::min<Index>(threads, (count + grain - 1) / grain)) - 1;
  if (helpers == 0 || !pool->try_run(job, helpers)) job.work();
  job.rethrow();
}

}  // namespace mfrl
