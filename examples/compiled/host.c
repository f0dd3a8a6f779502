/* A C program that has Python build an inverse, and then applies it on two threads of its own. */
#include <hmatrix.h>

#include <math.h>
#include <pthread.h>

enum { N = 1000 };

typedef struct {
    const hm_operator *inverse;
    double load, b[N], u[N];
    hm_status status;
} job;

static void *solve(void *argument) {
    job *j = argument;
    for (int i = 0; i < N; i++) j->b[i] = j->load;
    j->status = hm_apply(j->inverse, 1, j->b, N, j->u, N);
    return NULL;
}

/* The inverse of the second difference matrix on N points. */
static const hm_operator *build(void) {
    PyObject *names = Py_BuildValue("{si}", "n", N);
    PyObject *done = PyRun_String(
        "import hmatrix, scipy.sparse\n"
        "A = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))\n"
        "B = hmatrix.inverse(A, tol=1e-9)\n",
        Py_file_input, names, names);
    const hm_operator *op = done ? hm_acquire(PyDict_GetItemString(names, "B"), 'N', 1) : NULL;
    if (!op) PyErr_Print();
    Py_XDECREF(done);
    Py_DECREF(names);
    return op;
}

int main(void) {
    Py_Initialize();
    const hm_operator *inverse = build();
    if (!inverse) return 1;

    job jobs[2] = {{.inverse = inverse, .load = 1}, {.inverse = inverse, .load = -3}};
    pthread_t other;
    if (pthread_create(&other, NULL, solve, &jobs[1])) return 1;
    solve(&jobs[0]);
    pthread_join(other, NULL);

    for (job *j = jobs; j < jobs + 2; j++) {
        double error = 0; /* the solution is a parabola */
        for (int i = 0; i < N; i++)
            error = fmax(error, fabs(j->u[i] / (j->load * (i + 1) * (N - i) / 2) - 1));
        printf("%s; relative error %.1e\n", hm_status_message(j->status), error);
    }
    hm_release(inverse);
    return Py_FinalizeEx() || jobs[0].status || jobs[1].status;
}
