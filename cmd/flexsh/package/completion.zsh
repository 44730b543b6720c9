#compdef flexsh
# Completes flexsh's subcommands and flags, which it takes from the program's own usage.
local -a usage=(${(M)${(f)"$(flexsh --help)"}:#  flexsh *})
local -a subcommands=(${(M)${${usage#  flexsh }%% *}:#[a-z]*})
local first='['
(( CURRENT > 2 && $subcommands[(Ie)$words[2]] )) && first=$words[2]
if [[ $words[CURRENT-1] == --lab ]]; then
	compadd default docs empty writeback || _files
elif [[ $PREFIX == -* ]]; then
	compadd -- ${(f)"$(print -l -- $usage | grep -F "  flexsh $first" | grep -oE -- '--[a-z-]+')"}
elif (( CURRENT == 2 )); then
	compadd -a subcommands || _files
elif [[ $first == lesson && $words[CURRENT-1] != --dir ]]; then
	compadd ${(f)"$(flexsh lesson | awk '$1 ~ /^[0-9]/ { print $2 }')"}
else
	_files
fi
