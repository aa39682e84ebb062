// A quartic with no constant. `pair` lists each two elements of `step` once; their products times
// (those products, step, 1) are the terms of degree four, three and two.
real quartic(vector step, data array[,] int pair, data vector linear, data matrix higher) {
  vector[rows(higher)] pairs = step[pair[1]] .* step[pair[2]];
  return dot_product(linear, step)
         + dot_product(pairs, higher * append_row(pairs, append_row(step, 1)));
}
