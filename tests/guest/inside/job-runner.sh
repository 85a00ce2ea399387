# Reads "ID SCRIPT" from the second serial port, and answers "ID STATUS STDOUT STDERR". Texts are in base64.
exec <>/dev/ttyS1 >&0
stty raw -echo
echo 'ready 0  '
while read -r id script; do
    (
        base64 -d <<<"$script" >"/run/job-$id"
        bash -eo pipefail "/run/job-$id" </dev/null >"/run/job-$id.out" 2>"/run/job-$id.err"
        echo "$id $? $(base64 -w0 "/run/job-$id.out") $(base64 -w0 "/run/job-$id.err")"
    ) &
done
