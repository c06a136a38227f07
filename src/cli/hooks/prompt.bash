# shellcheck shell=bash disable=SC2034
_credkeep_prompt() {
  local last=$? code
  # direnv goes first, whichever hook was added first.
  if declare -F _direnv_hook >/dev/null; then _direnv_hook; fi
  eval "$(command credkeep hook bash --before-prompt)"
  case ${CREDKEEP_COLOR-} in
    red) code=31 ;; green) code=32 ;; yellow) code=33 ;;
    blue) code=34 ;; magenta) code=35 ;; cyan) code=36 ;;
  esac
  credkeep_segment=${CREDKEEP_PROMPT:+$CREDKEEP_PROMPT }
  [[ -z ${code-} ]] || printf -v credkeep_segment '\001\e[%sm\002%s\001\e[0m\002' "$code" "$credkeep_segment"
  return "$last"
}
# shellcheck disable=SC2128,SC2178
[[ ${PROMPT_COMMAND[*]-} == *_credkeep_prompt* ]] || PROMPT_COMMAND="_credkeep_prompt${PROMPT_COMMAND:+;$PROMPT_COMMAND}"
