/* Between a picture's own order and the patch kernels'. NumPy copies an entry at a time. */

/* With a constant side, compilers turn this into shuffles. */
INLINE void transpose_entries(const int by_rows, ptrdiff_t rows, ptrdiff_t columns,
                              const float *restrict in, float *restrict out) {
    for (ptrdiff_t outer = 0; outer < (by_rows ? rows : columns); outer++)
        for (ptrdiff_t inner = 0; inner < (by_rows ? columns : rows); inner++) {
            const ptrdiff_t i = by_rows ? outer : inner, j = by_rows ? inner : outer;
            out[j * rows + i] = in[i * columns + j];
        }
}

/* The last tiles slide back to stay inside. */
INLINE void transpose_tiles(ptrdiff_t rows, ptrdiff_t columns, const float *in, float *out) {
    ptrdiff_t places[LANES];
    for (int l = 0; l < LANES; l++)
        places[l] = l * columns;
    for (ptrdiff_t across = 0; across < columns; across += LONGEST_RUN)
        for (ptrdiff_t down = 0; down < rows; down += LANES) {
            const ptrdiff_t i = MIN(down, rows - LANES), j = MIN(across, columns - LONGEST_RUN);
            Vector x[LONGEST_RUN];
            load_runs(in + i * columns + j, places, LONGEST_RUN, x);
            UNROLL for (int k = 0; k < LONGEST_RUN; k++)
                AT(out + (j + k) * rows + i) = x[k];
        }
}

static void transpose_plane(ptrdiff_t rows, ptrdiff_t columns, const float *in, float *out) {
    UNROLL for (int side = 2; side <= 4; side++) {
        if (columns == side) {
            transpose_entries(1, rows, side, in, out);
            return;
        }
        if (rows == side) {
            transpose_entries(0, side, columns, in, out);
            return;
        }
    }
    if (rows >= LANES && columns >= LONGEST_RUN)
        transpose_tiles(rows, columns, in, out);
    else
        transpose_entries(rows > columns, rows, columns, in, out);
}
