"""The `fused` back end: a traced step as one native loop, with a filter in each SIMD lane.

The stages are apart, so that another emitter can follow the scalar program:

    recorder, tracing    the step, run for one filter   →  graph.Graph of ATen operations
    unroll, rules_*      the graph, element by element  →  program.Program of scalars
    schedule             the scalars in order           →  segments and a memory layout
    emit, emit_segments  the segments                   →  LLVM IR
    kernel, store        the IR                         →  machine code, cached on disk
    execution, stepper   tensors in and out, threads, and autograd
"""
