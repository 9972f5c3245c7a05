# Turns rustdoc's JSON into the interface that a release promises.

def is_generated: .span.filename // "" | test("/out/bpf_(intf|skel)\\.rs$");

# The checker passes over hidden items. Ours are hidden only from the docs, and must keep working.
def reveal: .attrs |= map(select(tostring | test("doc\\(hidden\\)") | not));

# The generated BPF bindings may gain fields and variants, but lose none.
def let_grow:
  if (.inner | has("struct") or has("enum")) and is_generated then .attrs += ["non_exhaustive"] else . end;

# Their generator names padding by its offset, and a type with no name by its place in the object.
def hide_unnamed:
  if (.name // "" | startswith("__pad_") or startswith("__anon_")) and is_generated
  then .attrs += [{other: "#[doc(hidden)]"}]
  else . end;

# `map_values` takes quadratic time in jq 1.6.
.index |= (to_entries | map({(.key): (.value | reveal | let_grow | hide_unnamed)}) | add)
