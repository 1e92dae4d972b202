// Each script hands the line so far to `maepd __complete`, so none knows a command, and none goes stale.
// The line goes by standard input, because it may hold a token. The answer's first line is "files" or "words".
// Candidates are only ever read into variables: `compgen -W` and `eval` would run what is in them.

export const SCRIPTS = {
  bash: `# Completion of maepd for bash. In ~/.bashrc: eval "$(maepd completion bash)"
_maepd() {
  local kind candidate
  COMPREPLY=()
  {
    IFS= read -r kind
    while IFS= read -r candidate; do COMPREPLY+=("$candidate"); done
  } < <(printf %s "\${COMP_LINE:0:COMP_POINT}" | maepd __complete bash "$COMP_WORDBREAKS" 2>/dev/null)
  [[ $kind == files ]] || compopt +o default 2>/dev/null
  return 0
}
complete -o default -F _maepd maepd`,

  zsh: `#compdef maepd
# Completion of maepd for zsh. In ~/.zshrc, after compinit: eval "$(maepd completion zsh)"
_maepd() {
  local -a answer
  answer=("\${(@f)$(print -rn -- "\${words[1,CURRENT-1]} $QIPREFIX$PREFIX" | maepd __complete zsh 2>/dev/null)}")
  local kind=$answer[1]
  shift answer
  compset -P '--[^=]#='
  if [[ $kind == files ]]; then _files; else _describe maepd answer; fi
}
if [[ $funcstack[1] == _maepd ]]; then _maepd "$@"; else compdef _maepd maepd; fi`,

  fish: `# Completion of maepd for fish. Save it as ~/.config/fish/completions/maepd.fish
function __maepd_complete
    set -l answer (printf %s (commandline --current-process --cut-at-cursor | string collect) | maepd __complete fish 2>/dev/null)
    if test "$answer[1]" = files
        __fish_complete_path (commandline --current-token --cut-at-cursor)
    else if set -q answer[2]
        printf '%s\\n' $answer[2..-1]
    end
end
complete --command maepd --no-files --arguments '(__maepd_complete)'`,
}

export type Shell = keyof typeof SCRIPTS
