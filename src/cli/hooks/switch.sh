# shellcheck shell=bash
function credkeep {
  if [[ ${1-} != switch ]]; then
    command credkeep "$@"
    return
  fi
  shift
  local changes
  changes=$(command credkeep switch --for-shell=sh "$@") || return
  if [[ $changes == "# credkeep"* ]]; then eval "$changes"; else printf '%s\n' "$changes"; fi
}
