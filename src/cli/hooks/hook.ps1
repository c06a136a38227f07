function global:credkeep-switch {
    param([Parameter(ValueFromRemainingArguments)] $typed)
    $own = if ($MyInvocation.InvocationName -eq 'credkeep') { 1 } else { 0 }
    # PowerShell hands a function s3,logs as a list.
    $words = @($typed | Select-Object -Skip $own | ForEach-Object { if ($_ -is [array]) { $_ -join ',' } else { $_ } })
    $changes = @(& 'credkeep' switch --for-shell=powershell @words)
    if ($LASTEXITCODE) {
        # So that && stops here. The reason has been shown.
        $ErrorActionPreference = 'SilentlyContinue'
        $PSCmdlet.WriteError([Management.Automation.ErrorRecord]::new('no switch', 'credkeep', 0, $null))
    } elseif ($changes[0] -eq '# credkeep') {
        $changes | Out-String | Invoke-Expression
    } else {
        $changes
    }
}
if (-not (Test-Path Variable:global:credkeep_segment)) {
    $global:credkeep_segment = ''
    # A function named credkeep would lose the -- of `credkeep exec`, so only `credkeep switch` is taken.
    $ExecutionContext.InvokeCommand.PostCommandLookupAction = [Delegate]::Combine(
        $ExecutionContext.InvokeCommand.PostCommandLookupAction,
        [EventHandler[Management.Automation.CommandLookupEventArgs]] {
            param($name, $lookup)
            $succeeded = $global:?
            if ($name -eq 'credkeep' -and (Get-PSCallStack)[1].Position.Text -match '^credkeep\s+switch(\s|$)') {
                $lookup.Command = Get-Command credkeep-switch
            }
            if (-not $succeeded) { Write-Error 'for $?' -ErrorAction Ignore }
        })
}
if ("$function:prompt" -notlike '*--before-prompt*') {
    $credkeep_inner_prompt = $function:prompt
    $function:global:prompt = {
        $succeeded, $last, $ErrorActionPreference = $global:?, $global:LASTEXITCODE, 'Continue'
        # A prompt's stderr is not shown.
        credkeep hook powershell --before-prompt 2>&1 |
            ForEach-Object { if ($_ -is [string]) { $_ } else { Write-Host "$_" } } |
            Out-String | Invoke-Expression
        $global:credkeep_segment = if ($env:CREDKEEP_PROMPT) { "$env:CREDKEEP_PROMPT " } else { '' }
        $code = @{ red = 31; green = 32; yellow = 33; blue = 34; magenta = 35; cyan = 36 }["$env:CREDKEEP_COLOR"]
        if ($code) { $global:credkeep_segment = "$([char]27)[${code}m$credkeep_segment$([char]27)[0m" }
        $global:LASTEXITCODE = $last
        if (-not $succeeded) { Write-Error 'for $?' -ErrorAction Ignore }
        & $credkeep_inner_prompt
    }.GetNewClosure()
}
