# Copies $tree and a 100 MB file into a cache, and compares them at the other sites.
head -c 100000000 /dev/urandom >/mnt/out/large
TIMEFORMAT='%R s'
echo -n 'copying the file: '
time cp /mnt/out/large /mnt/cache2/
echo -n "copying a tree of $(find "$tree/" -type f | wc -l) files: "
time cp -r "$tree/" /mnt/cache2/tree
for site in origin cache3; do
	cmp /mnt/out/large "/mnt/$site/large"
	diff -r "$tree/" "/mnt/$site/tree"
done
