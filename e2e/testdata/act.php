<?php
// The FastCGI twin of act in matrix_lanes_test.go.
declare(strict_types=1);

$ledger = getenv('LEDGER');
file_put_contents("$ledger/{$_SERVER['HTTP_X_CELL']}", 'x', FILE_APPEND);

$wait = $_SERVER['HTTP_X_WAIT'] ?? '';
for ($tries = 0; $wait !== '' && !file_exists("$ledger/$wait") && $tries < 3000; $tries++) {
    usleep(20000);
}

$act = $_SERVER['HTTP_X_ACT'];
header('Content-Type: text/plain');
switch ($act) {
    case 'drop':
        exec('kill -9 ' . getmypid());
        break;
    case 'bare':
        ini_set('default_mimetype', '');
        header_remove();
        header('X-Charge: 1');
        break;
    case 'short':
        header('Content-Length: 100');
        echo 'half';
        break;
    case 'large':
        http_response_code(201);
        echo bin2hex(random_bytes(2000));
        break;
    default:
        http_response_code((int) $act);
        echo bin2hex(random_bytes(8));
}
