/* The product of an operator with nodal values, by sum factorisation on several cells at once.

   compiled.py puts these in front: DIM; N nodes and Q Gauss points along each axis of a cell;
   the cells in a BATCH; COMPONENTS; which values and slopes are needed, as TRIAL and TEST; and the
   terms, as POINTWISE. */

/* A vector has to fit a register, or the compiler moves it through memory. */
#if defined(__AVX512F__)
#define LANES 8
#define GATHERED(at, i) {at[i[0]], at[i[1]], at[i[2]], at[i[3]], at[i[4]], at[i[5]], at[i[6]], at[i[7]]}
#elif defined(__AVX__)
#define LANES 4
#define GATHERED(at, i) {at[i[0]], at[i[1]], at[i[2]], at[i[3]]}
#else
#define LANES 2
#define GATHERED(at, i) {at[i[0]], at[i[1]]}
#endif
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));

#define NODES (DIM == 2 ? N * N : N * N * N)
#define POINTS (DIM == 2 ? Q * Q : Q * Q * Q)
#define PIECES (BATCH / LANES)
#define SLOTS (DIM + 1) /* the slopes along each axis, and then the value */
#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE static inline __attribute__((always_inline))

/* Multiply the middle index of in[before][columns][after] by a matrix. */
INLINE void along(const double *restrict matrix, int rows, int columns, int before, int after,
                  int adds, const vec *restrict in, vec *restrict out)
{
  for (int b = 0; b < before; b++)
    for (int a = 0; a < after; a++) {
      const vec *line = in + b * columns * after + a;
      vec x[Q];
      UNROLLED for (int c = 0; c < columns; c++) x[c] = line[c * after];
      UNROLLED for (int r = 0; r < rows; r++) {
        vec sum = matrix[r * columns] * x[0];
        UNROLLED for (int c = 1; c < columns; c++) sum += matrix[r * columns + c] * x[c];
        vec *target = out + (b * rows + r) * after + a;
        *target = adds ? *target + sum : sum;
      }
    }
}

/* Apply one matrix along every axis. */
INLINE void along_all(const double *matrix, int rows, int columns, const vec *in, vec *out,
                      vec *work)
{
  if (DIM == 2) {
    along(matrix, rows, columns, 1, columns, 0, in, work);
    along(matrix, rows, columns, rows, 1, 0, work, out);
  } else {
    along(matrix, rows, columns, 1, columns * columns, 0, in, work);
    along(matrix, rows, columns, rows, columns, 0, work, work + POINTS);
    along(matrix, rows, columns, rows * rows, 1, 0, work + POINTS, out);
  }
}

/* Differentiate between the points along axis k. */
INLINE void slope(const double *matrix, int k, int adds, const vec *in, vec *out)
{
  const int before = k == 0 ? 1 : k == 1 ? Q : Q * Q;
  along(matrix, Q, Q, before, POINTS / Q / before, adds, in, out);
}

INLINE void to_points(const double *tables, int needed, const vec *nodal, vec *slots, vec *work)
{
  const double *slopes = tables + 2 * N * Q;
  vec *values = slots + DIM * POINTS;
  along_all(tables, Q, N, nodal, values, work);
  if (needed & 1) slope(slopes, 0, 0, values, slots);
  if (needed & 2) slope(slopes, 1, 0, values, slots + POINTS);
  if (DIM == 3 && needed & 4) slope(slopes, 2, 0, values, slots + 2 * POINTS);
}

INLINE void to_nodes(const double *tables, int needed, vec *slots, vec *nodal, vec *work)
{
  const double *slopes = tables + 2 * N * Q + Q * Q;
  vec *values = slots + DIM * POINTS;
  if (needed & 1) slope(slopes, 0, 1, slots, values);
  if (needed & 2) slope(slopes, 1, 1, slots + POINTS, values);
  if (DIM == 3 && needed & 4) slope(slopes, 2, 1, slots + 2 * POINTS, values);
  along_all(tables + N * Q, N, Q, values, nodal, work);
}

/* tables: the values of the basis, the slopes between points, the transpose after each, weights.
   places: where each component's nodes lie, counted from the first node of a cell.
   layout: for each coefficient, where it starts in a batch and its step from point to point. */
void product(long long batches, const double *tables, const double *scales, const long long *places,
             const long long *corners, const long long *layout, const double *data,
             const double *u, double *out, double *room)
{
  static const int trial[] = TRIAL, test[] = TEST;
  const double *weights = tables + 2 * N * Q + 2 * Q * Q;
  vec *restrict nodal = (vec *)room, *restrict work = nodal + NODES, *restrict slots = work + 2 * POINTS;
  const long long size = layout[2 * COEFFICIENTS];
  for (long long piece = 0; piece < batches * PIECES; piece++, corners += LANES) {
    /* A batch begins with the inverse widths of its cells and their volumes. */
    const vec *cells = (const vec *)data + piece / PIECES * PIECES * size + piece % PIECES;
    for (int c = 0; c < COMPONENTS; c++) {
      if (!trial[c]) continue;
      for (int i = 0; i < NODES; i++) {
        const double *at = u + places[c * NODES + i];
        nodal[i] = (vec)GATHERED(at, corners);
      }
      to_points(tables, trial[c], nodal, slots + c * SLOTS * POINTS, work);
    }
    for (int q = 0; q < POINTS; q++) {
#define CELLS(i) cells[(i) * PIECES]
#define SLOT(c, k) slots[((c) * SLOTS + (k)) * POINTS + q]
#define COEFFICIENT(j) CELLS(layout[2 * (j)] + q * layout[2 * (j) + 1])
      __builtin_prefetch(&CELLS(2 * size + q));
      const vec weight = weights[q] * CELLS(DIM);
      POINTWISE
    }
    for (int c = 0; c < COMPONENTS; c++) {
      if (!test[c]) continue;
      to_nodes(tables, test[c], slots + c * SLOTS * POINTS, nodal, work);
      for (int i = 0; i < NODES; i++)
        for (int lane = 0; lane < LANES; lane++)
          out[corners[lane] + places[c * NODES + i]] += nodal[i][lane];
    }
  }
}
