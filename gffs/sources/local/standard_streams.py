"""Keeps the files that gffs opens off the descriptors of the standard streams."""

import os


def reserve_standard_streams() -> None:
    """Puts /dev/null in the place of each standard stream that is closed.

    Otherwise the next file to be opened would get its number. Messages would be written into that
    file, and a daemon or a child process would replace it with a stream of its own. The stand-in
    is open for writing only, so a closed standard input never passes for an empty one.
    """
    for number in range(3):
        try:
            os.get_inheritable(number)
        except OSError:
            stand_in = os.open(os.devnull, os.O_WRONLY)  # it gets the lowest free number
            if stand_in > 2:  # another thread was quicker
                os.close(stand_in)
            else:
                os.set_inheritable(stand_in, True)
