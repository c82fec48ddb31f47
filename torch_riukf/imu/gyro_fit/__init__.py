"""Measures how well a gyro explains the rotation of gravity and of the magnetic field.

Both vectors are fixed in the world, so in the sensor's frame they must rotate against the gyro.
There are two methods, whose figures are not interchangeable:

- `linearized` scores all 48 axis mappings at every scale in one quick pass. It finds wrong axes
  and scales, and is the first test of a unit.
- `integrated` integrates the gyro for one given scale. It is slower, but also holds for fast
  rotation and strong acceleration, so it decides the units that the first leaves open.
"""
