from torch_riukf.cli import main

main()
