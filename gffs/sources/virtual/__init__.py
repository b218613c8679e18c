"""Virtual disks. qemu reads their data; gffs reads their headers and tables, and checks qemu.

qemu gives zeros for whatever is cut off, and passes over what it does not understand. So each
format has a module that describes a file as a `Layer`, or refuses it by name.
"""
