# Completes flexsh's subcommands and flags, which it takes from the program's own usage.
_flexsh() {
	local now=${COMP_WORDS[COMP_CWORD]} usage subcommands words=
	usage=$(flexsh --help | grep '^  flexsh ')
	subcommands=$(awk '$2 ~ /^[a-z]/ { print $2 }' <<<"$usage")
	if ((COMP_CWORD > 1)) && grep -qxF -- "${COMP_WORDS[1]}" <<<"$subcommands"; then
		usage=$(grep "^  flexsh ${COMP_WORDS[1]}" <<<"$usage")
	else
		usage=$(grep '^  flexsh \[' <<<"$usage")
	fi
	if [[ ${COMP_WORDS[COMP_CWORD-1]} == --lab ]]; then
		words="default docs empty writeback"
	elif [[ $now == -* ]]; then
		words=$(grep -oE -- '--[a-z-]+' <<<"$usage")
	elif ((COMP_CWORD == 1)); then
		words=$subcommands
	elif [[ ${COMP_WORDS[1]} == lesson && ${COMP_WORDS[COMP_CWORD-1]} != --dir ]]; then
		words=$(flexsh lesson | awk '$1 ~ /^[0-9]/ { print $2 }')
	fi
	# shellcheck disable=SC2207
	COMPREPLY=($(compgen -W "$words" -- "$now"))
}
complete -o default -F _flexsh flexsh
