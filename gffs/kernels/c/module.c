/* The Python face of the kernels: checks every argument, then works without the GIL. */
#include "module.h"

#include <string.h>

#include "cache.h"
#include "sha256.h"

static struct sha256_kernel kernels[MAX_KERNELS];
static size_t kernel_count;

static const struct sha256_kernel *kernel_named(const char *name)
{
    for (size_t i = 0; i < kernel_count; i++)
        if (!strcmp(kernels[i].name, name))
            return &kernels[i];
    return NULL;
}

static PyObject *py_kernels(PyObject *self, PyObject *unused)
{
    PyObject *names = PyTuple_New((Py_ssize_t)kernel_count);
    for (size_t i = 0; names && i < kernel_count; i++) {
        PyObject *name = PyUnicode_FromString(kernels[i].name);
        if (!name || PyTuple_SetItem(names, (Py_ssize_t)i, name))
            Py_CLEAR(names);
    }
    return names;
}

static PyObject *py_hash_pieces(PyObject *self, PyObject *args)
{
    const char *name;
    Py_buffer data, out;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "sy*nw*", &name, &data, &size, &out))
        return NULL;
    const struct sha256_kernel *kernel = kernel_named(name);
    int valid = kernel && size > 0 && out.len == 32 * count_pieces(data.len, size);
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        sha256_pieces(kernel, data.buf, (size_t)data.len, (size_t)size, out.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data), PyBuffer_Release(&out);
    return done(valid);
}

static int indices_fit(const struct cell_list *list, size_t members)
{
    uint32_t highest = 0;
    for (size_t i = 0; i < members; i++)
        highest = list->members[i] > highest ? list->members[i] : highest;
    for (size_t cell = 0; cell < list->cells; cell++)
        if (list->starts[cell] > list->starts[cell + 1] || list->starts[cell + 1] > members)
            return 0;
    return !members || highest < count_pieces((Py_ssize_t)list->length, (Py_ssize_t)list->width);
}

static PyObject *py_hash_cells(PyObject *self, PyObject *args)
{
    const char *name;
    Py_buffer leaves, members, starts, out;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "sy*ny*y*w*", &name, &leaves, &width, &members, &starts, &out))
        return NULL;
    const struct sha256_kernel *kernel = kernel_named(name);
    struct cell_list list = {leaves.buf,  (size_t)leaves.len, (size_t)width,
                             members.buf, starts.buf,         (size_t)out.len / 32};
    int valid = kernel && width > 0 && out.len % 32 == 0 && starts.len == out.len / 8 + 4 &&
                holds_words(&members) && holds_words(&starts);
    Py_BEGIN_ALLOW_THREADS
    valid = valid && indices_fit(&list, (size_t)members.len / 4);
    if (valid)
        sha256_cells(kernel, &list, out.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&leaves), PyBuffer_Release(&members);
    PyBuffer_Release(&starts), PyBuffer_Release(&out);
    return done(valid);
}

typedef struct {
    PyObject_HEAD
    struct cache *cache;
    struct loader *loader;
    size_t block_size, leaves; /* bytes of a block, and of its sectors' digests */
} Cache;
#define CACHE(self) (((Cache *)(self))->cache)
#define LOADER(self) (((Cache *)(self))->loader)

static PyObject *py_cache_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    unsigned long long image_size;
    int block_size, slots;
    if (!PyArg_ParseTuple(args, "Kii", &image_size, &block_size, &slots))
        return NULL;
    if (block_size <= 0 || slots <= 0)
        return done(0);
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !(CACHE(self) = cache_new(image_size, (size_t)block_size, (size_t)slots))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    if (self)
        ((Cache *)self)->block_size = (size_t)block_size;
    return self;
}

static void py_cache_dealloc(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    if (CACHE(self))
        cache_free(CACHE(self));
    loader_free(LOADER(self));
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *py_cache_put(PyObject *self, PyObject *args)
{
    unsigned long long block;
    Py_buffer data;
    int mark, valid;
    if (!PyArg_ParseTuple(args, "Ky*p", &block, &data, &mark))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    valid = cache_put(CACHE(self), block, data.buf, (size_t)data.len, mark);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return done(valid);
}

static PyObject *py_cache_read(PyObject *self, PyObject *args)
{
    unsigned long long offset;
    Py_buffer out;
    int strict, hit;
    if (!PyArg_ParseTuple(args, "Kw*p", &offset, &out, &strict))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    hit = cache_read(CACHE(self), offset, out.buf, (size_t)out.len, strict);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&out);
    return PyBool_FromLong(hit);
}

static PyObject *py_cache_has(PyObject *self, PyObject *args)
{
    unsigned long long block;
    if (!PyArg_ParseTuple(args, "K", &block))
        return NULL;
    return PyBool_FromLong(cache_has(CACHE(self), block));
}

static PyObject *py_cache_clear(PyObject *self, PyObject *args)
{
    int revoke = 1;
    if (!PyArg_ParseTuple(args, "|p", &revoke))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    cache_clear(CACHE(self), revoke);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *py_cache_attach(PyObject *self, PyObject *args)
{
    const char *name;
    int fd, sector_size;
    if (!PyArg_ParseTuple(args, "sii", &name, &fd, &sector_size))
        return NULL;
    const struct sha256_kernel *kernel = kernel_named(name);
    size_t block_size = ((Cache *)self)->block_size, size = (size_t)sector_size;
    if (LOADER(self) || sector_size <= 0 || block_size % size)
        return done(0);
    if (!kernel || block_size / size > LOADER_SECTORS)
        Py_RETURN_FALSE;
    if (!(LOADER(self) = loader_new(kernel, fd, block_size, size)))
        return PyErr_NoMemory();
    ((Cache *)self)->leaves = block_size / size * 32;
    cache_attach(CACHE(self), LOADER(self));
    Py_RETURN_TRUE;
}

static PyObject *py_cache_expect(PyObject *self, PyObject *args)
{
    unsigned long long block;
    Py_buffer cells;
    if (!PyArg_ParseTuple(args, "Ky*", &block, &cells))
        return NULL;
    int valid = LOADER(self) && cells.len % 32 == 0;
    if (valid)
        loader_expect(LOADER(self), block, cells.buf, (size_t)cells.len / 32);
    PyBuffer_Release(&cells);
    return done(valid);
}

static PyObject *py_cache_keep(PyObject *self, PyObject *args)
{
    unsigned long long block;
    Py_buffer digests;
    if (!PyArg_ParseTuple(args, "Ky*", &block, &digests))
        return NULL;
    size_t leaves = ((Cache *)self)->leaves, length = (size_t)digests.len;
    int valid = LOADER(self) && length % leaves == 0;
    Py_BEGIN_ALLOW_THREADS
    for (size_t at = 0; valid && at < length; at += leaves)
        loader_keep(LOADER(self), block++, (const uint8_t *)digests.buf + at);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&digests);
    return done(valid);
}

static PyObject *py_cache_load(PyObject *self, PyObject *args)
{
    unsigned long long block;
    unsigned count;
    int mark;
    if (!PyArg_ParseTuple(args, "KIp", &block, &count, &mark))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    cache_load(CACHE(self), block, count, mark);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *py_cache_loaded(PyObject *self, PyObject *unused)
{
    uint64_t blocks[LOADER_REPORTS];
    size_t count = LOADER(self) ? loader_take(LOADER(self), blocks) : 0;
    return PyBytes_FromStringAndSize((char *)blocks, (Py_ssize_t)(count * sizeof *blocks));
}

static PyObject *py_cache_bind(PyObject *self, PyObject *args)
{
    const char *path;
    unsigned long long on_miss;
    if (!PyArg_ParseTuple(args, "yK", &path, &on_miss))
        return NULL;
    Py_INCREF(self); /* for good: libfuse's threads hold no reference of their own */
    fuse_read *serve = cache_bind(CACHE(self), path, (fuse_read *)(uintptr_t)on_miss);
    return PyLong_FromUnsignedLongLong((uintptr_t)serve);
}

static PyMethodDef cache_methods[] = {
    {"put", py_cache_put, METH_VARARGS, NULL},    {"read", py_cache_read, METH_VARARGS, NULL},
    {"has", py_cache_has, METH_VARARGS, NULL},    {"clear", py_cache_clear, METH_VARARGS, NULL},
    {"bind", py_cache_bind, METH_VARARGS, NULL},  {"attach", py_cache_attach, METH_VARARGS, NULL},
    {"load", py_cache_load, METH_VARARGS, NULL},  {"expect", py_cache_expect, METH_VARARGS, NULL},
    {"loaded", py_cache_loaded, METH_NOARGS, NULL}, {"keep", py_cache_keep, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyType_Slot cache_slots[] = {
    {Py_tp_new, py_cache_new}, {Py_tp_dealloc, py_cache_dealloc},
    {Py_tp_methods, cache_methods}, {0, NULL},
};
static PyType_Spec cache_spec = {"gffs.kernels._native.Cache", sizeof(Cache), 0,
                                 Py_TPFLAGS_DEFAULT, cache_slots};

static PyMethodDef functions[] = {
    {"kernels", py_kernels, METH_NOARGS, NULL},
    {"hash_pieces", py_hash_pieces, METH_VARARGS, NULL},
    {"hash_cells", py_hash_cells, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, functions};

PyMODINIT_FUNC PyInit__native(void)
{
    kernel_count = sha256_kernels(kernels);
    PyObject *module = PyModule_Create(&definition);
    PyObject *cache = module ? PyType_FromSpec(&cache_spec) : NULL;
    if (!cache || PyModule_AddObjectRef(module, "Cache", cache) ||
        PyModule_AddFunctions(module, parity_functions) ||
        PyModule_AddFunctions(module, cipher_functions))
        Py_CLEAR(module);
    Py_XDECREF(cache);
    return module;
}
