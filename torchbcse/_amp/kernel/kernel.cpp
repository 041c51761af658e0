// The fused kernel's entry points, for a CPU or for CUDA. Each runs one task on many blocks, in single precision.
#include "estep.h"
#include "prior.h"

// The same fields, in the same order, as `Call` in calls.py. Lengths count floats, for one block.
struct Call {
  Settings settings;
  int task;  // 0 is the E-step, 1 the update of the prior
  int blocks;
  size input_length, output_length, workspace_length;
  const float* input;
  float* output;
};

// The dictionary goes to `fast_memory` if there is any, and all else to `workspace`, which must hold zeros.
template <class Task> FN void run_task(const Call& call, size block, float* workspace, float* fast_memory, const int* interrupt) {
  Arena memory{workspace}, fast{fast_memory};
  Task task(call.settings, memory, fast_memory ? fast : memory);
  task.run({call.input + block * call.input_length}, {call.output + block * call.output_length}, interrupt);
}

FN void run_block(const Call& call, size block, float* workspace, float* fast_memory, const int* interrupt) {
  if (call.task == 0) run_task<EStep>(call, block, workspace, fast_memory, interrupt);
  if (call.task == 1) run_task<PriorUpdate>(call, block, workspace, fast_memory, interrupt);
}

// Writes how many floats a block needs for its dictionary, and for all else.
FN void measure(const Call& call, size* lengths) {
  Arena memory{nullptr}, fast{nullptr};
  if (call.task == 0) EStep(call.settings, memory, fast);
  if (call.task == 1) PriorUpdate(call.settings, memory, fast);
  lengths[0] = fast.used, lengths[1] = memory.used;
}

#ifdef __CUDACC__
extern __shared__ float shared_memory[];

extern "C" __global__ void measure_workspace(Call call, size* lengths) { measure(call, lengths); }

// One thread block for each data block.
extern "C" __global__ void __launch_bounds__(TEAMS* WIDTH) run_blocks(Call call, float* workspaces, int has_shared_memory) {
  float* workspace = workspaces + blockIdx.x * call.workspace_length;
  run_block(call, blockIdx.x, workspace, has_shared_memory ? shared_memory : nullptr, nullptr);
}

#else
extern "C" void measure_workspace(const Call* call, size* lengths) { measure(*call, lengths); }

// Every thread calls this, with a workspace of its own, and takes blocks until none is left.
extern "C" void run_blocks(const Call* call, float* workspace, int* next_block, const int* interrupt) {
#ifdef __SSE2__  // denormal numbers change no result, and are very slow on some processors
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
  const size bytes_in_lane = WIDTH * sizeof(float);
  float* aligned = (float*)((size(workspace) + bytes_in_lane - 1) / bytes_in_lane * bytes_in_lane);
  for (int block; (block = __atomic_fetch_add(next_block, 1, __ATOMIC_RELAXED)) < call->blocks && !interrupted(interrupt);) {
    __builtin_memset(aligned, 0, call->workspace_length * sizeof(float));
    run_block(*call, block, aligned, nullptr, interrupt);
  }
#ifdef __SSE2__
  __builtin_ia32_ldmxcsr(mode);
#endif
}
#endif
