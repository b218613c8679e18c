"""ext2, ext3 and ext4, after Documentation/filesystems/ext4 in the Linux kernel."""
