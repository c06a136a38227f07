@echo off
rem The same as on_failure.sh in credkeep's source, which says why.
if %errorlevel% equ 3 exit /b 1
echo credkeep cannot serve a profile that this program named; run credkeep doctor 1>&2
echo {"Version":1,"AccessKeyId":"CREDKEEP\nFAILED","SecretAccessKey":"none"}
exit /b 0
