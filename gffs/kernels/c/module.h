/* What the files of the Python module share. */
#ifndef GFFS_MODULE_H
#define GFFS_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* None, or a ValueError. */
static inline PyObject *done(int valid)
{
    if (valid)
        Py_RETURN_NONE;
    PyErr_SetString(PyExc_ValueError, "the arguments do not fit each other");
    return NULL;
}

static inline Py_ssize_t count_pieces(Py_ssize_t length, Py_ssize_t size)
{
    return length / size + (length % size != 0);
}

static inline int holds_words(const Py_buffer *buffer)
{
    return !buffer->len || ((uintptr_t)buffer->buf | (uintptr_t)buffer->len) % 4 == 0;
}

extern PyMethodDef parity_functions[], cipher_functions[];

#endif
