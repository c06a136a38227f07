# A function named credkeep would lose the -- of `credkeep exec`.
function global:credkeep-switch {
    $changes = @(credkeep switch --for-shell=powershell @args)
    if ($changes[0] -eq '# credkeep') { $changes | Out-String | Invoke-Expression } else { $changes }
}
if (-not (Test-Path Variable:global:credkeep_inner_prompt)) {
    $global:credkeep_inner_prompt = $function:prompt
    function global:prompt {
        $last = $global:LASTEXITCODE
        credkeep hook powershell --before-prompt | Out-String | Invoke-Expression
        $global:credkeep_segment = if ($env:CREDKEEP_PROMPT) { "$env:CREDKEEP_PROMPT " } else { '' }
        $code = @{ red = 31; green = 32; yellow = 33; blue = 34; magenta = 35; cyan = 36 }["$env:CREDKEEP_COLOR"]
        if ($code) { $global:credkeep_segment = "$([char]27)[${code}m$credkeep_segment$([char]27)[0m" }
        $global:LASTEXITCODE = $last
        & $credkeep_inner_prompt
    }
}
