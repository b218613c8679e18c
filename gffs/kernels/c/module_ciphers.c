/* The Python face of the cipher kernels: checks every argument, then works without the GIL. */
#include "module.h"

#include "ciphers.h"

static PyObject *py_xor_tweaks(PyObject *self, PyObject *args)
{
    Py_buffer data, tweaks;
    Py_ssize_t sector;
    if (!PyArg_ParseTuple(args, "w*ny*", &data, &sector, &tweaks))
        return NULL;
    int valid = sector > 0 && sector % 16 == 0 && data.len % sector == 0 &&
                tweaks.len == data.len / sector * 16;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        xor_tweaks(data.buf, (size_t)(data.len / sector), (size_t)sector, tweaks.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data), PyBuffer_Release(&tweaks);
    return done(valid);
}

static PyObject *py_undiffuse(PyObject *self, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t sector;
    if (!PyArg_ParseTuple(args, "w*n", &data, &sector))
        return NULL;
    int valid = sector >= 32 && sector <= LARGEST_CIPHER_SECTOR && !(sector & (sector - 1)) &&
                data.len % sector == 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        undiffuse(data.buf, (size_t)(data.len / sector), (size_t)sector);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data);
    return done(valid);
}

PyMethodDef cipher_functions[] = {
    {"xor_tweaks", py_xor_tweaks, METH_VARARGS, NULL},
    {"undiffuse", py_undiffuse, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
