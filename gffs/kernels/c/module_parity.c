/* The Python face of the parity kernels: checks every argument, then works without the GIL. */
#include "module.h"

#include "peeling.h"
#include "zigzag.h"

static PyObject *py_zigzag(PyObject *self, PyObject *args)
{
    Py_buffer shards;
    Py_ssize_t width, k;
    const char *shifts;
    if (!PyArg_ParseTuple(args, "w*ny#", &shards, &width, &shifts, &k))
        return NULL;
    int valid = width > 0 && k > 0 && shards.len % k == 0 && shards.len / k % width == 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        zigzag(shards.buf, (size_t)k, (size_t)(shards.len / k / width), (size_t)width,
               (const uint8_t *)shifts);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&shards);
    return done(valid);
}

static int read_table(struct equation_table *table, const Py_buffer *entries, Py_ssize_t k)
{
    if (k <= 0 || !holds_words(entries) || entries->len / 4 % k || entries->len / 4 > UINT32_MAX)
        return 0;
    *table = (struct equation_table){entries->buf, (size_t)(entries->len / 4 / k), (size_t)k};
    return 1;
}

/* Whether `count` words, `stride` apart, are all below `limit`. */
static int all_below(const uint32_t *words, size_t count, size_t stride, size_t limit)
{
    uint32_t highest = 0;
    for (size_t i = 0; i < count; i++)
        highest = words[i * stride] > highest ? words[i * stride] : highest;
    return !count || highest < limit;
}

static int runs_fit(const struct equation_table *table, size_t symbols, size_t run, size_t room)
{
    if (!table->n)
        return 1;
    size_t whole = table->n - 1, last = symbols - whole * run;
    return last <= room && (!whole || run <= room) &&
           all_below(table->entries, whole * table->k, 1, room - run + 1) &&
           all_below(table->entries + whole * table->k, table->k, 1, room - last + 1);
}

static PyObject *py_xor_runs(PyObject *self, PyObject *args)
{
    Py_buffer parity, entries, data, mask;
    Py_ssize_t width, k, run;
    struct equation_table table;
    if (!PyArg_ParseTuple(args, "w*ny*ny*ny*", &parity, &width, &entries, &k, &data, &run, &mask))
        return NULL;
    int valid = width > 0 && run > 0 && run <= PY_SSIZE_T_MAX / width && data.len % width == 0 &&
                (!mask.len || mask.len == run * width) && read_table(&table, &entries, k) &&
                table.n == (size_t)count_pieces(data.len / width, run);
    Py_BEGIN_ALLOW_THREADS
    valid = valid && runs_fit(&table, (size_t)(data.len / width), (size_t)run,
                              (size_t)(parity.len / width));
    if (valid)
        xor_runs(parity.buf, (size_t)width, &table, data.buf, (size_t)data.len,
                 (size_t)(run * width), mask.len ? mask.buf : NULL);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&parity), PyBuffer_Release(&entries);
    PyBuffer_Release(&data), PyBuffer_Release(&mask);
    return done(valid);
}

static PyObject *py_peel_order(PyObject *self, PyObject *args)
{
    Py_buffer entries, usable, steps;
    Py_ssize_t k, count = 0;
    struct equation_table table;
    if (!PyArg_ParseTuple(args, "y*ny*w*", &entries, &k, &usable, &steps))
        return NULL;
    size_t equations = (size_t)usable.len;
    int valid = read_table(&table, &entries, k) && holds_words(&steps) && equations <= UINT32_MAX &&
                (size_t)steps.len / 8 >= (table.n < equations ? table.n : equations);
    Py_BEGIN_ALLOW_THREADS
    valid = valid && all_below(table.entries, table.n * table.k, 1, equations);
    if (valid)
        count = peel_order(&table, usable.buf, equations, steps.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&entries), PyBuffer_Release(&usable), PyBuffer_Release(&steps);
    return !valid ? done(0) : count < 0 ? PyErr_NoMemory() : PyLong_FromSsize_t(count);
}

static PyObject *py_peel_values(PyObject *self, PyObject *args)
{
    Py_buffer parity, entries, steps, values;
    Py_ssize_t width, k;
    struct equation_table table;
    if (!PyArg_ParseTuple(args, "w*ny*ny*w*", &parity, &width, &entries, &k, &steps, &values))
        return NULL;
    int valid = width > 0 && read_table(&table, &entries, k) && holds_words(&steps) &&
                steps.len % 8 == 0 && values.len % width == 0 &&
                values.len / width == steps.len / 8;
    size_t count = (size_t)steps.len / 8, equations = valid ? (size_t)(parity.len / width) : 0;
    const uint32_t *pairs = steps.buf;
    Py_BEGIN_ALLOW_THREADS
    valid = valid && all_below(table.entries, table.n * table.k, 1, equations) &&
            all_below(pairs, count, 2, table.n) &&
            (!count || all_below(pairs + 1, count, 2, equations));
    if (valid)
        peel_values(parity.buf, (size_t)width, &table, pairs, count, values.buf);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&parity), PyBuffer_Release(&entries);
    PyBuffer_Release(&steps), PyBuffer_Release(&values);
    return done(valid);
}

PyMethodDef parity_functions[] = {
    {"zigzag", py_zigzag, METH_VARARGS, NULL},
    {"xor_runs", py_xor_runs, METH_VARARGS, NULL},
    {"peel_order", py_peel_order, METH_VARARGS, NULL},
    {"peel_values", py_peel_values, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
