# shellcheck shell=bash
# Sourced by the scripts that run tests under an emulator. A filter that matches nothing passes in silence, so tests are
# chosen by their whole names, and the names are checked.

# names EXECUTABLE WHEN: the tests of `unit` or `suite` whose second column matches the pattern WHEN.
names() {
  awk -v executable="$1" -v when="^($2)\$" '$1 == executable && $2 ~ when { print $3 }' .ci/kernel-tests.txt
}

# check_names EXECUTABLE COMMAND...: compares the list with the tests that COMMAND has.
check_names() {
  local listed present gone unlisted
  listed=$(names "$1" '.*' | sort)
  present=$("${@:2}" --list | sed -n 's/: test$//p' | sort)
  gone=$(comm -23 <(echo "$listed") <(echo "$present"))
  # The tests in `kernel::x86` need no emulator.
  unlisted=$(comm -13 <(echo "$listed") <(echo "$present") | awk '/^(kernel|kernels|planes)::/ && !/^kernel::x86::/')
  [[ -z $gone ]] || echo "these tests are gone; correct their names in .ci/kernel-tests.txt: $gone" >&2
  [[ -z $unlisted ]] || echo "these tests are new; add them to .ci/kernel-tests.txt: $unlisted" >&2
  [[ -z $gone$unlisted ]]
}

# executables CARGO_ARGUMENT...: builds the tests, and sets `unit` and `suite` to their files.
executables() {
  local built
  built=$(cargo test --release --no-run "$@" 2>&1) || { echo "$built" >&2; return 1; }
  unit=$(grep -oP -m 1 '(?<=\()[^()]*/fairyfuse_core-[0-9a-f]+(?=\))' <<<"$built")
  suite=$(grep -oP -m 1 '(?<=\()[^()]*/suite-[0-9a-f]+(?=\))' <<<"$built")
}
