# shellcheck shell=sh disable=SC2181
# A shell runs this when `credkeep process` has failed for a profile that a program named.
#
# Some SDKs would go on to the endpoint, and sign as the shell's own profile. After exit code 3 the
# daemon knows, and refuses them there. After any other, they get keys that no request can carry.
[ $? -eq 3 ] && exit 1
said="credkeep cannot serve a profile that this program named; run credkeep doctor"
{ echo "$said" >/dev/tty; } 2>/dev/null || echo "$said" >&2
printf '%s\n' '{"Version":1,"AccessKeyId":"CREDKEEP\nFAILED","SecretAccessKey":"none"}'
