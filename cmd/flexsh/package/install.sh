#!/bin/sh
# install.sh BINARY PREFIX puts the program, its man page and its completions under a prefix.
set -eu
here=$(dirname "$0")
put() { mkdir -p "$(dirname "$3")" && install -m "$1" "$2" "$3"; }
put 755 "$1" "$2/bin/flexsh"
put 644 "$here/flexsh.1" "$2/share/man/man1/flexsh.1"
put 644 "$here/completion.bash" "$2/share/bash-completion/completions/flexsh"
put 644 "$here/completion.zsh" "$2/share/zsh/site-functions/_flexsh"
