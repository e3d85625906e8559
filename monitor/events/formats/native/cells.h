/* Columns of cells to arrays and Python values. _scanner.pyi describes the results. */

typedef uint64_t Hash(const void *text, size_t size);

typedef struct {
    const Cell *cells;
    Py_ssize_t count;
    Text heap;
} Column;

static inline int is_in_heap(const Cell *cell) {
    return cell->kind == BLANK || cell->kind == TEXT || cell->kind >= DEFERRED_JSON;
}

/* `hash` is the address of a C function, or a Python function of bytes. */
static inline int hash_text(Hash *native, PyObject *hash, Text text, Py_ssize_t size,
                            uint64_t *out) {
    if (native) return *out = native(text, size), 1;
    PyObject *result = PyObject_CallFunction(hash, "y#", text, size);
    if (result) *out = PyLong_AsUnsignedLongLongMask(result);
    Py_XDECREF(result);
    return !PyErr_Occurred();
}

static inline Hash *native_hash(PyObject *hash) {
    return PyLong_Check(hash) ? (Hash *)PyLong_AsVoidPtr(hash) : NULL;
}

static PyObject *fill_hashes(Column column, void *out, PyObject *hash) {
    Hash *native = native_hash(hash);
    for (Py_ssize_t row = 0; row < column.count; row++) {
        const Cell *cell = &column.cells[row];
        unsigned char digits[MAX_DIGITS];
        Text end = digits + MAX_DIGITS, text = end;
        if (cell->kind == TEXT) text = column.heap + cell->integer, end = text + cell->size;
        if (cell->kind == INTEGER || cell->kind == UNSIGNED)
            text = spell_integer(cell->kind, cell->integer, digits + MAX_DIGITS);
        if (!hash_text(native, hash, text, end - text, (uint64_t *)out + row)) return NULL;
    }
    Py_RETURN_NONE;
}

static PyObject *fill_numbers(Column column, void *out, PyObject *unused) {
    for (Py_ssize_t row = 0; row < column.count; row++) {
        const Cell *cell = &column.cells[row];
        Node number = {.kind = cell->kind, .integer = cell->integer};
        if (cell->kind == TEXT)
            read_decimal(column.heap + cell->integer, column.heap + cell->integer + cell->size,
                         &number);
        double *real = (double *)out + row;
        if (number.kind == INTEGER || number.kind == BOOLEAN)
            *real = (double)number.integer;
        else
            *real = number.kind == REAL ? number.real : NAN;
    }
    Py_RETURN_NONE;
}

/* Negative unless both are digits. */
static inline int two_digits(Text at) {
    return is_digit(at[0]) && is_digit(at[1]) ? 10 * (at[0] - '0') + at[1] - '0' : -10000;
}

/* Seconds east of Greenwich for nothing, Z, " UTC" or +HH:MM. */
static inline int read_zone(Text at, Text end, int *seconds) {
    *seconds = 0;
    if (at == end || (end - at == 1 && *at == 'Z') || (end - at == 4 && !memcmp(at, " UTC", 4)))
        return 1;
    if (end - at != 6 || (*at != '+' && *at != '-') || at[3] != ':') return 0;
    unsigned hours = two_digits(at + 1), minutes = two_digits(at + 4);
    if (hours > 14 || minutes > 59) return 0;
    *seconds = (*at == '-' ? -60 : 60) * (int)(60 * hours + minutes);
    return 1;
}

/* For the likes of 2026-03-01T09:00:00.25Z, from 1971 to 2099; else 0. */
static inline int64_t iso_microseconds(Text at, Text end) {
    static const int days_before[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    if (end - at < 19 || at[4] != '-' || at[7] != '-' || (at[10] != 'T' && at[10] != ' ') ||
        at[13] != ':' || at[16] != ':')
        return 0;
    int year = 100 * two_digits(at) + two_digits(at + 2), month = two_digits(at + 5);
    int day = two_digits(at + 8), is_leap = year % 4 == 0, zone;
    unsigned hour = two_digits(at + 11), minute = two_digits(at + 14), second = two_digits(at + 17);
    if (year < 1971 || year > 2099 || month < 1 || month > 12 || day < 1 || hour > 23 ||
        minute > 59 || second > 59 ||
        day > days_before[month] - days_before[month - 1] + (is_leap && month == 2))
        return 0;
    int64_t fraction = 0, digits = 0;
    at += 19;
    if (at < end && *at == '.') {
        for (at++; at < end && is_digit(*at); at++)
            if (digits++ < 6) fraction = 10 * fraction + *at - '0';
        if (!digits || digits > 9) return 0;
        for (; digits < 6; digits++) fraction *= 10;
    }
    if (!read_zone(at, end, &zone)) return 0;
    int64_t days = 365 * (year - 1970) + (year - 1969) / 4 + days_before[month - 1] +
                   (is_leap && month > 2) + day - 1;
    return (((days * 24 + hour) * 60 + minute) * 60 + second - zone) * 1000000 + fraction;
}

static PyObject *fill_times(Column column, void *out, PyObject *unused) {
    Py_ssize_t found = 0;
    for (Py_ssize_t row = 0; row < column.count; row++) {
        const Cell *cell = &column.cells[row];
        Text text = column.heap + (cell->kind == TEXT ? cell->integer : 0);
        found += 0 != (((int64_t *)out)[row] =
                           cell->kind == TEXT ? iso_microseconds(text, text + cell->size) : 0);
    }
    return PyLong_FromSsize_t(found);
}

static PyObject *value_of(const Cell *cell, Text heap, PyObject *other) {
    const char *text = (const char *)heap + (is_in_heap(cell) ? cell->integer : 0);
    switch (cell->kind) {
    case NOTHING: Py_RETURN_NONE;
    case BLANK:
    case TEXT: return PyUnicode_DecodeUTF8(text, cell->size, NULL);
    case BOOLEAN: return PyBool_FromLong(cell->integer != 0);
    case INTEGER: return PyLong_FromLongLong(cell->integer);
    case UNSIGNED: return PyLong_FromUnsignedLongLong((uint64_t)cell->integer);
    case REAL: return PyFloat_FromDouble(cell->real);
    case BLANK_OBJECT:
    case PYTHON_OBJECT:
        return PyObject_CallFunction(other, "iL", cell->kind, (long long)cell->integer);
    default: return PyObject_CallFunction(other, "iy#", cell->kind, text, (Py_ssize_t)cell->size);
    }
}

#define CACHE_BITS 10

/* Of both ends, since labels such as exp003 and exp013 may differ in any one byte. */
static inline uint64_t rough_hash(Text text, int32_t size) {
    uint64_t head = 0, tail = 0;
    if (size >= 8)
        memcpy(&head, text, 8), memcpy(&tail, text + size - 8, 8);
    else if (size >= 4)
        memcpy(&head, text, 4), memcpy(&tail, text + size - 4, 4);
    else if (size)
        tail = text[0] << 16 | text[size / 2] << 8 | text[size - 1];
    return (head + size) * 0xBF58476D1CE4E5B9u ^ tail;
}

typedef struct {
    const Cell *cell;
    int64_t place;
} Recent;

static inline int is_same(const Recent *recent, const Cell *cell, Text heap) {
    const Cell *last = recent->cell;
    if (!last || last->kind != cell->kind || last->size != cell->size) return 0;
    if (!is_in_heap(cell)) return last->integer == cell->integer;
    return are_equal(heap + last->integer, heap + cell->integer, cell->size);
}

static PyObject *fill_places(Column column, void *out, PyObject *other) {
    Recent recent[1 << CACHE_BITS][2] = {0}; /* two, or values that collide would take turns */
    PyObject *values = PyList_New(0);
    for (Py_ssize_t row = 0; values && row < column.count; row++) {
        const Cell *cell = &column.cells[row];
        uint64_t hash = is_in_heap(cell) ? rough_hash(column.heap + cell->integer, cell->size)
                                         : (uint64_t)cell->integer;
        Recent *known = recent[hash * 0x9E3779B97F4A7C15u >> (64 - CACHE_BITS)];
        if (is_same(known + 1, cell, column.heap)) {
            known++;
        } else if (!is_same(known, cell, column.heap)) {
            known[1] = known[0], known[0] = (Recent){cell, PyList_Size(values)};
            PyObject *value = value_of(cell, column.heap, other);
            if (!value || PyList_Append(values, value)) Py_CLEAR(values);
            Py_XDECREF(value);
        }
        ((int64_t *)out)[row] = known->place;
    }
    return values;
}
