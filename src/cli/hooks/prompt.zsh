_credkeep_prompt() {
  # direnv goes first, whichever hook was added first.
  (( ! $+functions[_direnv_hook] )) || _direnv_hook
  eval "$(command credkeep hook zsh --before-prompt)"
  typeset -g credkeep_segment=${CREDKEEP_PROMPT:+$CREDKEEP_PROMPT }
  [[ -z ${CREDKEEP_COLOR-} ]] || credkeep_segment="%F{$CREDKEEP_COLOR}$credkeep_segment%f"
}
typeset -ga precmd_functions
precmd_functions=(_credkeep_prompt ${precmd_functions:#_credkeep_prompt})
(( $+functions[compdef] )) || { autoload -Uz compinit && compinit -i }
