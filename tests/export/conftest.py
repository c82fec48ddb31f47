import torch_riukf as rk
from torch_riukf.export import export_c

rk.export_c = export_c
