"""One module for each kind of file that can hold an IMU log. `discovery` chooses among them."""
