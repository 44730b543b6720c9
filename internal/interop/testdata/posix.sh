# What programs expect of a file system: made at /mnt/here, and checked at /mnt/there.
cd /mnt/here
mkdir -p a/b
echo text >'a/b/café 文件'
echo latin >$'a/caf\xe9'
ln 'a/b/café 文件' hard
ln -s 'a/b/café 文件' soft
mkfifo pipe
mknod null c 1 3
truncate -s 1T sparse
echo end >>sparse
echo one >log
echo two >>log
echo 0123456789 >cut
truncate -s 4 cut
chown 12:34 cut
chmod 640 cut
touch -d @1000000000.123456789 cut
echo new >next
echo old >current
mv next current
(set -C; echo first >exclusive)
refused 'cannot overwrite' bash -C -c 'echo second >exclusive'
refused 'not empty' rmdir a
refused 'too long' touch "$(printf 'n%.0s' {1..256})"
refused 'Permission denied' as_user 99 cat cut
refused 'not permitted' as_user 99 chmod 777 cut
cp /bin/true program
mkdir many
for i in {1..300}; do : >"many/a-rather-long-name-so-that-the-listing-takes-several-pages-$i"; done

# A file stays readable through an open descriptor after its removal.
echo kept >gone
exec 3<gone
rm gone
same "$(cat <&3)" kept
exec 3<&-

cd /mnt/there
same "$(cat soft hard $'a/caf\xe9' log current exclusive | xargs)" 'text text latin one two new first'
same "$(stat -c '%h %i' hard)" "2 $(stat -L -c %i soft)"
same "$(stat -c '%F %t %T' pipe null | xargs)" 'fifo 0 0 character special file 1 3'
same "$(stat -c '%s %u %g %a %.9Y' cut)" '4 12 34 640 1000000000.123456789'
same "$(as_user 12 cat cut)" 0123
same "$(stat -c %s sparse) $(tail -c 4 sparse)" "$((2 ** 40 + 4)) end"
(($(stat -c %b sparse) < 100))
./program
same "$(ls many | sort -u | wc -l)" 300
rm -r many
refused 'No such file' ls many
