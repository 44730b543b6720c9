# $here and $there are mounts of two caches. Other users may use the first.
cd "$here"
mkdir -p tree/deep
echo one >tree/file
ln tree/file tree/hard
ln -s file tree/soft
mkfifo tree/pipe
mknod tree/device c 300 70000
chmod 2751 tree/deep
touch -d '2001-02-03 04:05:06.789' tree/file
describe() { (cd "$1" && stat -c '%N %i %F %a %h %s %u %t:%T %y' tree/*); }
same "$(describe "$there")" "$(describe "$here")"
same "$(stat -c '%t:%T' "$there/tree/device") $(cat "$there/tree/soft")" '12c:11170 one'

# Nothing is remembered: neither a missing name, nor a size, nor the end of a file.
test ! -e new
echo a >"$there/new"
exec 3>>new
echo b >>"$there/new"
echo c >&3
exec 3>&-
same "$(tr -d '\n' <"$there/new") $(stat -c %s new)" 'abc 6'

# An open file outlasts its name.
mkdir brief
echo removed >brief/a
echo replaced >brief/b
exec 3<brief/a 4<brief/b
rm brief/a
echo other >brief/c
mv brief/c brief/b
same "$(cat <&3) $(cat <&4) $(cat brief/b)" 'removed replaced other'
exec 3<&- 4<&-
rm brief/b
rmdir brief

mkdir many
(cd many && touch $(seq -f 'a-name-of-some-length-%g' 300))
same "$(ls "$there/many" | sort -u | wc -l)" 300

cp /bin/true program
./program
chmod 644 program
refused 'Permission denied' ./program

echo secret >guarded
chown 0:77 guarded
chmod 640 guarded
refused 'Permission denied' as_user 5 cat guarded
same "$(setpriv --reuid 5 --regid 5 --groups 77 cat guarded)" secret
refused 'Permission denied' as_user 5 touch tree/mine
refused 'not permitted' as_user 5 chmod 666 guarded
as_user 5 touch mine
same "$(stat -c %u "$there/mine")" 5
