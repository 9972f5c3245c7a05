# Turns rustdoc's JSON into the interface that a release promises.

# The checker passes over hidden items. Ours are hidden only from the docs, and must keep working.
def reveal: .attrs |= map(select(tostring | test("doc\\(hidden\\)") | not));

# The generated BPF bindings may gain fields and variants, but lose none.
def let_grow:
  if (.span.filename // "" | test("/out/bpf_(intf|skel)\\.rs$")) and (.inner | has("struct") or has("enum"))
  then .attrs += ["non_exhaustive"]
  else . end;

.index |= map_values(reveal | let_grow)
