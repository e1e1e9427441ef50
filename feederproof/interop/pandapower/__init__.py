"""pandapower nets. Reading one needs no pandapower, and runs nothing that its file names."""
