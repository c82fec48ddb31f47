"""The `auto` back end: the fastest of `fused`, `staged` and `eager`, with builds counted in.

It builds a kernel once the time that the kernel would have saved, in the calls so far and in the
present one, reaches the time that building takes. Estimates decide only what is tried. From then
on, measured times decide. For data on an accelerator, the host route of `fused` is one more way.

choice.py chooses for a whole sequence, and stepwise.py for each step that does not run fused.
"""
