function global:credkeep-switch {
    # PowerShell hands a function s3,logs as a list.
    $words = @($args | ForEach-Object { if ($_ -is [array]) { $_ -join ',' } else { $_ } })
    $changes = @(& 'credkeep' switch --for-shell=powershell @words)
    if ($changes[0] -eq '# credkeep') { $changes | Out-String | Invoke-Expression } else { $changes }
}
if (-not (Test-Path Variable:global:credkeep_inner_prompt)) {
    # A function named credkeep would lose the -- of `credkeep exec`, so only `credkeep switch` is taken.
    $ExecutionContext.InvokeCommand.PostCommandLookupAction = [Delegate]::Combine(
        $ExecutionContext.InvokeCommand.PostCommandLookupAction,
        [EventHandler[Management.Automation.CommandLookupEventArgs]] {
            param($name, $lookup)
            if ($name -eq 'credkeep' -and (Get-PSCallStack)[1].Position.Text -match '^credkeep\s+switch(\s|$)') {
                $lookup.CommandScriptBlock = { $words = @($args | Select-Object -Skip 1); credkeep-switch @words }
            }
        })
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
