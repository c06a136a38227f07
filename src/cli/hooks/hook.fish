function credkeep
    if test "$argv[1]" != switch
        command credkeep $argv
        return
    end
    set -l changes (command credkeep switch --for-shell=fish $argv[2..]); or return
    if test "$changes[1]" = "# credkeep"
        printf '%s\n' $changes | source
    else
        printf '%s\n' $changes
    end
end
function __credkeep_prompt --on-event fish_prompt
    # direnv goes first, whichever hook was added first.
    functions -q __direnv_export_eval; and __direnv_export_eval
    command credkeep hook fish --before-prompt | source
    set -g credkeep_segment ""
    test -z "$CREDKEEP_PROMPT"; or set credkeep_segment "$CREDKEEP_PROMPT "
    test -z "$CREDKEEP_COLOR"; or set credkeep_segment (set_color $CREDKEEP_COLOR)"$credkeep_segment"(set_color normal)
end
